"""A Monte Carlo campaign of the quickstart's filter, as it is and with its remedy.

It writes the report campaign.html, and its picture campaign.png.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

from quickstart import track

import fidcheck

if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        plain, padded = (fidcheck.campaign(partial(track, k, with_truth=True), 30, executor=pool) for k in (0, 16))
    print(plain.summary(), padded.summary(), plain.compare(padded), sep="\n\n")
    plain.to_html("campaign.html", padded)
    plain.plot(padded).savefig("campaign.png", dpi=90)
    fidcheck.assert_ok(padded)
