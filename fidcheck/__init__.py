from ._check import check
from ._methods.monte_carlo import MonteCarlo
from ._methods.second_order import SecondOrder
from ._methods.unscented import Unscented
