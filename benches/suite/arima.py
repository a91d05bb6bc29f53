"""What statsmodels makes of each window of samples: one JSON list in, and one JSON object out, on each line."""

import json
import sys
import warnings

import numpy
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import kpss

STEPS = 2


def choose(samples: list[float]) -> dict[str, object]:
    """The controller's procedure: differencing by KPSS, then the other orders by AIC."""
    statistic, _, _, critical = kpss(samples, regression="c", nlags=int(3 * len(samples) ** 0.5 / 13))
    d = int(statistic > critical["5%"])
    orders = [(0, 0), (1, 0), (0, 1)] + [(1, 1)] * (len(samples) >= 20)
    fits = {(p, d, q): ARIMA(numpy.diff(samples, d), order=(p, 0, q), trend="n" if d else "c").fit() for p, q in orders}
    sound = {order: fit for order, fit in fits.items() if all(abs(c) <= 0.99 for c in [*fit.arparams, *fit.maparams])}
    order, fit = min(sound.items(), key=lambda item: float(item[1].aic))
    ahead = fit.forecast(STEPS)
    return {"order": order, "aic": fit.aic, "forecasts": list(samples[-1] + ahead.cumsum() if d else ahead)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(choose(json.loads(line))))
