"""Random sequences of updates under random options, each held against a fresh adjustment of a plain model of its rows.

`python -m tests.support.sequences FIRST COUNT [SCHEDULER]` runs many, and prints the worst differences.
"""

import copy
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa

import bignet
from tests.support.history import noisy
from tests.support.networks import Rows, Survey

ENDS = ("from", "to", "back")
MODEL = {"type": "slope_distance", "constant": 0.002, "ppm": 2, "centring": 0.001}
KINDS = {
    "spatial": ["gnss", "slope_distance", "direction", "zenith", "level", "angle", "horizontal_distance"],
    "without heights": ["horizontal_distance", "direction", "angle"],
    "without positions": ["level"],
}
# How far each kind of figure may be from that of the fresh adjustment.
LIMITS = {"coordinates, m": 1e-5, "sigmas, relative": 1e-4, "residuals, sigmas": 1e-3, "other figures": 2e-3}


class Conflict(Exception):
    """A step names what a withdrawal has taken away."""


class Model:
    """The rows as the user has them. Stations are known by keys that no renaming changes."""

    def __init__(self, spare):
        self.stations, self.observations, self.covariances, self.datum = {}, {}, [], None
        self.decided, self.stands_for, self._spare = {}, {}, spare

    def station(self, key):
        if key not in self.stations:
            raise Conflict
        return self.stations[key]

    def _with_stations(self, row):
        for key in (row[end] for end in ENDS if end in row and row[end] not in self.stations):
            if key not in self._spare:
                raise Conflict
            self.stations[key] = self._spare[key] | {"id": key, "fix": ""}
        return dict(row)

    def add(self, stations, observations, covariances):
        self.stations |= {row["id"]: dict(row) for row in stations}
        self.observations |= {row["id"]: self._with_stations(row) for row in observations}
        self.covariances += covariances

    def replace(self, name, row):
        if name in self.observations:
            self.observations[name] = self._with_stations(row)
            self.decided[name] = [each for each in self.decided.get(name, []) if each[0] == "scale_group"]

    def replace_station(self, key, row):
        self.stations[key] = row | {"id": self.station(key)["id"]}

    def decide(self, name, action, value=None):
        if name in self.observations:
            self.decided.setdefault(name, []).append((action, value))

    def scale_group(self, group, factor):
        for name in [name for name, row in self.observations.items() if row["group"] == group]:
            self.decide(name, "scale_group", factor)

    def hold(self, key, letters, is_held):
        row = self.station(key)
        row["fix"] = "".join(k for k in "enu" if (is_held if k in letters else k in row["fix"]))

    def rename(self, key, name):
        self.station(key)["id"] = name

    def split(self, key, new, names):
        self.stations[new] = self.station(key) | {"id": new, "fix": ""}
        self._move(key, new, names)

    def merge(self, key, into):
        self.station(into), self.station(key)
        self._move(key, into, self.observations)
        del self.stations[key]

    def _move(self, key, new, names):
        for row in (self.observations[name] for name in names if name in self.observations):
            if key not in row.values() and names is not self.observations:
                raise Conflict
            row |= {end: new for end in ENDS if row.get(end) == key}

    def remove_station(self, key):
        self.station(key)
        del self.stations[key]
        self.observations = {name: row for name, row in self.observations.items() if key not in map(row.get, ENDS)}
        self._spare = {name: row for name, row in self._spare.items() if name != key}
        self.datum = self.datum and [each for each in self.datum if each != key]

    def choose_datum(self, keys):
        self.datum = [key for key in keys if self.station(key)]

    def is_on(self, name):
        return ["on", *(action for action, _ in self.decided.get(name, []) if action in ("on", "off"))][-1] == "on"

    def named(self, row):
        return row | {end: self.stations[row[end]]["id"] for end in ENDS if end in row}

    def rows(self, in_use=None):
        """With the decisions worked into the sigmas. `in_use` has the factor and the switch of each, if not those."""
        factors, observations = {}, []
        for name, row in self.observations.items():
            factor, is_on = 1.0, self.is_on(name)
            for action, value in self.decided.get(name, []):
                factor = value / row["sigma"] if action == "sigma" else factor * (value or 1)
            factor, is_on = in_use[name] if in_use else (factor, is_on)
            scaled = {
                key: value * factor ** (1 + (key != "sigma"))
                for key, value in row.items()
                if key[0] == "c" or key == "sigma"
            }
            factors[name] = factor
            observations.append(self.named(row) | scaled | {"enabled": is_on})
        pairs = [
            pair | {"covariance": pair["covariance"] * factors[pair["first"]] * factors[pair["second"]]}
            for pair in self.covariances
            if pair["first"] in factors and pair["second"] in factors
        ]
        return Rows(list(self.stations.values()), observations, pairs)


class Sequence:
    """`steps` has the calls of `Model` that each update stands for."""

    def __init__(self, seed, folder, scheduler=None):
        self.folder, self.worst, self.seen = Path(folder), Counter(), Counter()
        self.survey = survey = Survey(seed, 9, deflected=False)
        self.rng = rng = survey.rng
        self._is_sparing, self._odds = seed % 3 == 1, 1.0  # one change alone takes short cuts that several do not
        self.flavour = str(rng.choice(list(KINDS), p=[0.7, 0.18, 0.12]))
        self.steps, self.withdrawn, self.spare, self.splits = [], set(), {}, {}
        self.options, self.workers = {}, {"scheduler": scheduler, "workspace": folder} if scheduler else {}
        self._choose_options(bool(scheduler))
        first = survey.names[:5]
        self.steps.append([("add", [*map(self._listed, first)], *self._observed(first, first, 6))])
        cleaning = self._cleaning(0.15)
        blocks = {"blocks": 2, **self.workers} if scheduler else {}
        self.solution = self.model().rows().adjust(**self.options, **cleaning, **blocks)
        self.seen.update([self.flavour, *self.options, *cleaning, *["blocks"] * bool(blocks)])

    def _chance(self, probability):
        return self.rng.random() < probability * self._odds

    def _pick(self, items):
        items = list(items)
        return items[self.rng.integers(len(items))] if items else None

    def _choose_options(self, in_blocks):
        is_spatial, options = self.flavour == "spatial", self.options
        for name, value, probability in (
            ("free", True, 0.2 * (not in_blocks)),
            ("estimate", {"gnss": ["scale"]}, 0.15 * (is_spatial and not in_blocks)),
            ("weights", [MODEL], 0.3 * is_spatial),
            ("a_posteriori", True, 0.15),
        ):
            options |= {name: value} if self._chance(probability) else {}
        if is_spatial and self._chance(0.2):
            names = self.survey.names[:3]
            rows = [noisy(self.survey.observe("gnss", a, b), self.rng) for a in names for b in names if a < b]
            stations = [self.survey.marks[name].row for name in names]
            Rows(stations, rows, []).adjust(free=True).export(path := self.folder / "prior.parquet", overwrite=True)
            options["priors"] = path

    def _cleaning(self, probability):
        return {name: True for name in ("robust", "variance_components") if self._chance(probability)}

    def _listed(self, key):
        held = {"spatial": {"S0": "enu"}, "without heights": {"S0": "en", "S1": "en"}, "without positions": {"S0": "u"}}
        fix, mark = "" if "free" in self.options else held[self.flavour].get(key, ""), self.survey.marks[key]
        row = (mark if fix else mark.moved(*self.rng.normal(0, 0.05, 3))).row | {"fix": fix}
        lacking = {"without heights": ["h"], "without positions": ["lat", "lon"]}.get(self.flavour, [])
        if self.flavour == "spatial" and key > "S2" and self._chance(0.15):
            lacking = ["lat", "lon", "h"]
        self.spare[key] = {name: value for name, value in row.items() if name not in lacking}
        return self.spare[key]

    def _observed(self, new, keys, more):
        """Observations that tie each of the `new` stations well, and some more, with their covariances."""
        survey, first = self.survey, len(self.survey.observations)
        ties = {
            "spatial": ["gnss"],
            "without heights": ["horizontal_distance", "azimuth"],
            "without positions": ["level"],
        }
        for key in new:
            for other in self.rng.permutation([each for each in keys if each != key])[:2].tolist():
                for kind in ties[self.flavour]:
                    survey.observe(kind, other, key)
        if self.flavour == "spatial" and not self.steps:
            survey.observe("slope_distance", *keys[:2])
        elif self.flavour != "spatial" and self.steps and self._chance(0.4):  # which brings what the network lacked
            survey.observe("position", key := self._pick(keys))
            survey.observe("gnss", key, self._pick(each for each in keys if each != key))
        survey.observe_at_random(map(str, self.rng.choice(KINDS[self.flavour], more)), keys)
        rows = [noisy(row, self.rng) for row in survey.observations[first:]]
        if self._chance(0.15) and (row := self._pick(row for row in rows if "dx" in row)):
            row["dx"] += 0.2
        cluster = [row for row in rows if row["type"] != "slope_distance"][-3:]
        return rows, survey.correlate(cluster) if len(cluster) > 1 and self._chance(0.4) else []

    def model(self, steps=None, withdrawn=None):
        model, withdrawn = Model(self.spare), self.withdrawn if withdrawn is None else withdrawn
        for number, calls in enumerate(steps or self.steps):
            for k, (name, *arguments) in enumerate(calls):
                if not {number, (number, k)} & withdrawn:
                    getattr(model, name)(*copy.deepcopy(arguments))
        return model

    def _withdrawal(self):
        """The keywords, and all that is then withdrawn."""
        steps = [n for n in range(1, len(self.steps)) if self.steps[n] and n not in self.withdrawn | self._withdrawing]
        if self._chance(0.3) and (step := self._pick(steps)):
            return {"withdraw": [step]}, self.withdrawn | {step}
        if self._chance(0.25) and (
            row := self._pick(row for row in self.solution.decisions.to_pylist() if row["action"] != "weight_model")
        ):
            if row["author"] != "user":
                return {"withdraw_decision": [row["number"]]}, self.withdrawn
            wanted = {
                "switch_off": ("decide", row["observation"], "off"),
                "set_sigma": ("decide", row["observation"], "sigma"),
                "scale": ("decide", row["observation"], "scale") if row["observation"] else ("scale_group",),
                "replace": ("replace", row["observation"]) if row["observation"] else ("replace_station",),
                "hold": ("hold",), "release": ("hold",), "split": ("split",), "remove_station": ("remove_station",),
            }.get(row["action"], (None,))  # fmt: skip
            for k, call in enumerate(self.steps[row["step"]]):
                if call[: len(wanted)] == wanted:
                    return {"withdraw_decision": [row["number"]]}, self.withdrawn | {(row["step"], k)}
        return {}, self.withdrawn

    _withdrawing = frozenset()  # the steps that withdrew something; taking those back is tested elsewhere

    def _change(self, model):
        """The keywords of an update and its calls, in the order in which an update makes its changes."""
        keywords, calls, number = {}, [], len(self.steps)

        def do(*call):
            calls.append(call)
            getattr(model, call[0])(*copy.deepcopy(call[1:]))

        def name(key):
            return model.stations[key]["id"]

        def marks():
            return [key for key in model.stations if key not in self.splits]

        if self._chance(0.5) and (
            key := self._pick(key for key in self.splits if {key, self.splits[key]} <= set(model.stations))
        ):
            keywords["rename"] = {name(key): name(self.splits[key])}
            do("merge", key, self.splits[key])
        elif self._chance(0.12) and (key := self._pick(key for key in marks() if key > "S2")):
            keywords["rename"] = {name(key): f"R{number}"}
            do("rename", key, f"R{number}")
        elif self._chance(0.15) and (key := self._pick(key for key in marks() if key > "S2")):
            there = [row["id"] for row in model.observations.values() if key in map(row.get, ENDS)]
            own = [
                each for each in there if model.observations[each]["type"] in ("gnss", "level") and model.is_on(each)
            ]
            if len(own) > 1:
                keywords["split"], self.splits[f"T{number}"] = {f"{name(key)}:T{number}": own[:1]}, key
                do("split", key, f"T{number}", own[:1])

        old, campaign = dict(model.observations), Rows([], [], [])
        if self._chance(0.45):
            new = [key for key in self.survey.names if key not in self.spare][: self.rng.integers(2)]
            campaign = Rows([*map(self._listed, new)], *self._observed(new, marks() + new, self.rng.integers(1, 4)))
            do("add", *campaign)
            campaign = campaign._replace(observations=[*map(model.named, campaign.observations)])
        if self._chance(0.3) and (
            row := self._pick(row for row in old.values() if not set(map(row.get, ENDS)) & set(self.splits))
        ):
            ends = [row[end] for end in ENDS if end in row]
            if len(ends) == 2 and self._chance(0.4):
                ends = self.rng.permutation(marks())[:2].tolist()
            is_correlated = any(row["id"] in (pair["first"], pair["second"]) for pair in model.covariances)
            kept = {
                key: value
                for key, value in row.items()
                if key in ("id", "set") or (is_correlated and (key[0] == "c" or key == "sigma"))
            }
            row = noisy(
                self.survey.observe(row["type"], *ends, **{key: kept[key] for key in kept if key == "set"}) | kept,
                self.rng,
            )
            do("replace", row["id"], row)
            campaign.observations.append(model.named(row))
            keywords["replace"] = True
        if self._chance(0.12) and (
            key := self._pick(key for key in marks() if key not in [row["id"] for row in campaign.stations])
        ):
            given = model.stations[key]
            moved = self.survey.marks[key].moved(*self.rng.normal(0, 0.004, 3)).row
            if row := {column: moved[column] for column in ("lat", "lon", "h") if column in given}:
                do("replace_station", key, row | {"fix": given["fix"]})
                campaign = campaign._replace(stations=[*campaign.stations, dict(model.stations[key])])
                keywords["replace"] = True
        if campaign.stations or campaign.observations:
            keywords["campaign"] = campaign.network()
        elif (
            self._chance(0.2) and len(marks()) > 4 and (key := self._pick(key for key in model.stations if key > "S2"))
        ):
            keywords["remove_station"] = [name(key)]
            do("remove_station", key)
        self._datum_change(model, keywords, do)
        self._decisions(model, [each for each in old if each in model.observations], keywords, do)
        return keywords, calls

    def _datum_change(self, model, keywords, do):
        given = {key: row for key, row in model.stations.items() if key not in self.splits}
        if "free" in self.options:
            if self._chance(0.2) and self.flavour == "spatial":
                keys = self.rng.permutation([key for key, row in given.items() if "h" in row])[:3].tolist()
                keywords["datum"] = [given[key]["id"] for key in keys]
                do("choose_datum", keys)
        elif self._chance(0.2) and (key := self._pick(key for key in given if key > "S1")):
            row = given[key]
            letters = row["fix"] or self._pick(["u"] * ("h" in row) + ["en"] * ("lat" in row))
            if letters:
                keywords["release" if row["fix"] else "fix"] = {row["id"]: letters}
                do("hold", key, letters, not row["fix"])

    def _decisions(self, model, old, keywords, do):
        flagged = {row["observation"] for row in self.solution.decisions.to_pylist() if row["author"] != "user"}
        plain = [name for name in old if name not in flagged]
        weighed = [
            name
            for name in plain
            if "weights" not in self.options or model.observations[name]["type"] != "slope_distance"
        ]
        on, off = ([name for name in plain if model.is_on(name) == wanted] for wanted in (True, False))
        if self._chance(0.1) and (
            name := self._pick(name for name in on if model.observations[name]["type"] != "gnss")
        ):
            keywords["remove_group"] = [group := model.observations[name]["group"]]
            for member in [name for name in old if model.observations[name]["group"] == group and model.is_on(name)]:
                do("decide", member, "off")
        else:
            for keyword, name, action in (("remove", self._pick(on), "off"), ("restore", self._pick(off), "on")):
                if name and self._chance(0.3):
                    keywords[keyword] = [name]
                    do("decide", name, action)
        if self._chance(0.2) and (name := self._pick(weighed)):
            keywords["scale_sigma"] = {
                (group := model.observations[name]["group"]): (factor := self.rng.uniform(0.5, 3))
            }
            do("scale_group", group, factor)
        if self._chance(0.2) and (name := self._pick(weighed)):
            sigma, factor = model.observations[name].get("sigma"), self.rng.uniform(0.5, 5)
            is_set = sigma and self._chance(0.5)
            keywords["set_sigma" if is_set else "scale_observation"] = {name: sigma * factor if is_set else factor}
            do("decide", name, *(("sigma", sigma * factor) if is_set else ("scale", factor)))

    def update(self):
        """One random update, held against the fresh adjustment. What the one refuses, the other must."""
        keywords, withdrawn = self._withdrawal()
        try:
            model = self.model(withdrawn=withdrawn)
        except Conflict:
            keywords, withdrawn, model = {}, self.withdrawn, self.model()
        self._odds = 0.2 if self._is_sparing else 1.0
        more, calls = self._change(model) if not keywords or self._chance(0.3) else ({}, [])
        while self._is_sparing and not (keywords or more):
            more, calls = self._change(model)
        cleaning, self._odds = self._cleaning(0.12), 1.0
        is_quick = self._chance(0.6 if self._is_sparing else 0.3)
        self.asked = keywords | more | cleaning | ({"quick": True} if is_quick else {})
        options = self.options | ({"datum": [model.stations[key]["id"] for key in model.datum]} if model.datum else {})
        if not any(row["type"] == "slope_distance" for row in model.observations.values()):
            options.pop("weights", None)
        try:
            solution = self.solution.update(**self.asked, **self.workers)
        except (bignet.SingularError, bignet.InputError) as error:
            self._check_refusal(error, model, options)
            return
        if keywords:
            self._withdrawing |= {len(self.steps)}
        self.steps, self.withdrawn, self.solution = [*self.steps, calls], withdrawn, solution
        self.seen.update([*self.asked, "updates", f"route {solution.summary['update']['route']}"])
        if self._chance(0.25):
            solution.save(folder := self.folder / f"step-{len(self.steps)}", overwrite=True)
            self.solution = bignet.load(folder)
            self.seen["save and load"] += 1
        self._compare(self.solution, *self._fresh(model, options, cleaning))

    def _check_refusal(self, error, model, options):
        self.seen["refused"] += 1
        if "the change would leave" in str(error):  # a fresh adjustment would leave those unobserved
            return
        for in_use in (None, self._as_decided(model)):
            try:
                model.rows(in_use).adjust(**options)
            except (bignet.SingularError, bignet.InputError):
                return
        raise error

    def _as_decided(self, model):
        aside = {row["observation"] for row in self.solution.decisions.to_pylist() if row["action"] == "set_aside"}
        return {name: (1.0, model.is_on(name) and name not in aside) for name in model.observations}

    def _fresh(self, model, options, cleaning):
        """And whether it makes the same decisions by itself. If not, it is given the weights that they led to."""
        authors = set(self.solution.decisions["author"].to_pylist()) - {"user"}
        if (
            authors <= {{"robust": "blunder search"}.get(name, "variance components") for name in cleaning}
            and len(cleaning) < 2
        ):
            return model.rows().adjust(**options, **cleaning), True
        rows = self.solution.observations.to_pylist()
        in_use = {row["id"]: (row["sigma"] / row["stated_sigma"], row["enabled"]) for row in rows}
        return model.rows(in_use).adjust(**options | {"weights": []}), False

    def _compare(self, found, fresh, decides_alike):
        self._summary, expected = found.summary, fresh.summary
        assert self._summary["dof"] == expected["dof"]
        self._note("other figures", "vtpv", abs(self._summary["vtpv"] - expected["vtpv"]) / max(expected["vtpv"], 1))
        order = [("id", "ascending"), ("component", "ascending")]
        for own, other in (
            (found.stations.sort_by("id"), fresh.stations.sort_by("id")),
            (found.observations.sort_by(order), fresh.observations.sort_by(order)),
        ):
            assert own["id"].to_pylist() == other["id"].to_pylist()
            if (
                "enabled" in other.column_names and not decides_alike
            ):  # one set aside has a residual, one removed has not
                assert own["enabled"] == other["enabled"]
                own, other = (each.filter(other["enabled"]) for each in (own, other))
            for name in set(other.column_names) - {"reason", "stated_sigma", *["outlier"] * (not decides_alike)}:
                self._compare_column(name, own[name], other, self._summary["complete"])

    def _compare_column(self, name, column, fresh, is_complete):
        if not pa.types.is_floating(column.type):
            pairs = zip(column.to_pylist(), fresh[name].to_pylist(), strict=True)
            assert all(a == b or (a is None and name == "outlier" and not is_complete) for a, b in pairs), name
            return

        def values(name):
            return fresh[name].to_numpy()

        own, other = column.to_numpy(), values(name)
        is_always_given = name in ("x", "y", "z", "lat", "lon", "h", "sigma", "observed") or name.startswith("shift")
        is_checked = (
            (values("redundancy") > 1e-2) if name in ("w", "tau", "mdb", "external", "w_local", "chi2") else True
        )
        lacking = np.isnan(own) & ~np.isnan(other) & (is_complete or is_always_given)
        assert not ((lacking | (np.isnan(other) & ~np.isnan(own))) & is_checked).any(), name
        difference, scale = np.where(is_checked, abs(own - other), 0), self._summary["variance_factor"] or 1
        if name in ("lat", "lon"):
            self._note("coordinates, m", name, difference * 111e3)
        elif name in ("x", "y", "z", "h", "orthometric_height") or name.startswith("shift"):
            self._note("coordinates, m", name, difference)
        elif name == "sigma" or name.startswith(("sd_", "pu_", "ellipse_m")):
            self._note("sigmas, relative", name, difference / np.maximum(other, 1e-5))
        elif name in ("residual", "adjusted"):
            is_angle = np.isin(fresh["type"].to_pylist(), ["direction", "angle", "zenith", "azimuth"])
            unit = np.where(is_angle & (name == "adjusted"), 3600, 1)
            self._note(
                "residuals, sigmas", name, difference * unit / np.maximum(values("sigma"), abs(values("residual")))
            )
        elif name == "ellipse_azimuth":  # which means the less, the rounder the ellipse is
            flattening = 1 - values("ellipse_minor") / np.maximum(values("ellipse_major"), 1e-9)
            self._note(
                "other figures",
                name,
                np.radians(np.minimum(difference, 180 - difference)) * flattening * (values("ellipse_major") > 1e-9),
            )
        elif name[0] == "c" and name != "chi2":
            self._note("other figures", name, difference / np.fmax(np.fmax(values("cee"), values("cuu")), 1e-10))
        elif name in ("sigma_adjusted", "sigma_residual", "mdb", "external"):
            floor = (
                values("sigma") * (scale**0.5 if "a_posteriori" in self.options else 1) if name != "external" else 1e-3
            )
            self._note("other figures", name, difference / np.maximum(other, floor))
        else:
            self._note("other figures", name, difference / np.maximum(abs(other), 1))

    def _note(self, kind, name, differences):
        worst = float(np.nan_to_num(differences).max(initial=0))
        self.worst[kind] = max(self.worst[kind], worst)
        assert worst <= LIMITS[kind], f"{name} differs by {worst:.2g}"


def run_sequence(seed, folder, scheduler=None, length=3):
    sequence = Sequence(seed, folder, scheduler)
    for _ in range(length):
        try:
            sequence.update()
        except Exception as error:
            asked = getattr(sequence, "asked", None)
            error.add_note(f"seed {seed}, {sequence.flavour}, {sequence.options}, step {len(sequence.steps)}: {asked}")
            raise
    return sequence


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    worst, seen = Counter(), Counter()
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as folder:
            try:
                done = run_sequence(seed, folder, *sys.argv[3:])
                worst, seen = worst | done.worst, seen + done.seen + Counter(["sequences"])
            except Exception:
                seen["FAILED"] += 1
                print(f"seed {seed} failed:", *traceback.format_exc(limit=-2).splitlines()[1:], sep="\n", flush=True)
        if (seed + 1 - first) % 100 == 0 or seed == first + count - 1:
            print(f"to seed {seed}:", dict(worst), dict(seen), flush=True)
