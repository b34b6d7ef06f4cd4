"""From a file of trips to a forecast: what drivers will pay to save a minute, and where they go if a bridge closes.

The town is made up. Its trips were drawn from rewards of -0.6 a minute, -0.9 a unit of toll and -2 a U-turn.
"""

from pathlib import Path

import zdeep
from zdeep.formats.network import read_network

HERE = Path(__file__).parent

if __name__ == "__main__":
    features = ["minutes", "toll", "u_turns"]
    roads = read_network(HERE / "town_roads.csv", features)
    fitted = zdeep.fit_rewards(roads, HERE / "town_trips.csv", features)
    print(fitted)
    print(f"a minute is worth {fitted.coef['minutes'] / fitted.coef['toll']:.2f} in tolls")

    closed = roads.copy()
    closed.remove_edges_from([("Bridge", "Station"), ("Station", "Bridge")])
    now, then = fitted.visits(), fitted.on(closed).visits()
    print("with the bridge closed, these roads gain the most:")
    for road in sorted(then, key=lambda road: now[road] - then[road])[:3]:
        print(f"  {road[0]} to {road[1]}: from {now[road]:.0f} trips to {then[road]:.0f}")
