"""`bignet simulate`."""

import argparse
from pathlib import Path
from typing import Any

from bignet.cli.progress import progress_line


def register(commands: Any) -> None:
    text = "write a simulated network, with its true coordinates in truth.parquet"
    parser = commands.add_parser("simulate", help=text, description=text.capitalize() + ".")
    parser.add_argument("stations", type=int, metavar="STATIONS", help="how many")
    parser.add_argument("--out", type=Path, required=True, metavar="NETWORK", help="the folder to make")
    parser.add_argument("--seed", type=int, default=1, help="default: 1")
    parser.add_argument("--centre", type=float, nargs=2, default=(47.0, 8.0), metavar=("LAT", "LON"))
    parser.add_argument("--gnss-only", action="store_true", help="uncorrelated baselines and nothing else")
    parser.add_argument("--epochs", nargs="+", default=(), metavar="DATE", help="of campaigns, on ground that moves")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from bignet._api.simulating import simulate
    from bignet._files import new_folder, write_parquet

    with progress_line(quiet=False) as progress, new_folder(arguments.out) as draft:
        progress("Simulating the network")
        network, truth = simulate(
            arguments.stations,
            seed=arguments.seed,
            centre=arguments.centre,
            gnss_only=arguments.gnss_only,
            epochs=arguments.epochs,
        )
        progress("Writing the network")
        network.save(draft)
        write_parquet(truth, draft / "truth.parquet")
    print(f"Wrote {len(network.stations):,} stations and {len(network.observations):,} observations to {arguments.out}")
