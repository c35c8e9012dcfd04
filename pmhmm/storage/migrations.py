"""What earlier formats held, in the terms of the present one."""

from typing import Any

from pmhmm.chains import Chain, Independent, Markov
from pmhmm.chains.regimes import Regimes

Fields = dict[str, Any]
# Format 1 wrote these as objects of their own. They are now fields of the fit.
_PARTS_OF_A_FIT = ("Problem", "Structure", "Chain", "Held")
# The fields that each format added, with the values that they had until then.
_ADDED: dict[int, dict[str, Fields]] = {
    3: {
        "Fit": {"formulas": []},
        "FrozenHMM": {"formulas": [], "effects": {}},
        "Observations": {"covariates": None, "groups": None},
        "Prior": {"effect": 1.5},
    },
    4: {"FrozenHMM": {"process": None}, "Observations": {"times": None}},
    6: {"EvidenceComparison": {"prior": None}, "Prior": {"separation": 0.0}},
    8: {"Selection": {"asides": {}}},
}


def _fit_from_1(fields: Fields) -> Fields:
    problem, structure = fields.pop("problem"), fields.pop("structure")
    old, fixed = structure["chain"], dict(structure["held"]["values"])
    if old["fixed"] is not None:
        fixed["transition"] = old["fixed"]
    chain: Chain = Markov()
    if old["partition"] is not None and old["n_states"] > 1:
        chain = Independent() if len(old["partition"]) == 1 else Regimes(old["partition"])
    return fields | {
        "data": problem["data"],
        "prior": problem["prior"],
        "balance": problem["balance"],
        "chain": chain,
        "chain_params": chain.guess(fields["model"].transition),
        "initial": old["initial"],
        "fixed": fixed,
    }


def upgraded(kind: str, fields: Fields, format_version: int) -> tuple[str | None, Fields]:
    """An object's kind and fields. The kind is None if the fields are only part of another."""
    if format_version == 1 and kind in _PARTS_OF_A_FIT:
        return None, fields
    if format_version == 1 and kind == "Fit":
        fields = _fit_from_1(fields)
    for version, added in _ADDED.items():
        fields = added.get(kind, {}) | fields if format_version < version else fields
    return kind, fields


def upgraded_family(record: Fields) -> Fields:
    """Format 1 had other keys for a mixture."""
    if "component" not in record:
        return record
    options = {"n_components": record["size"]}
    return {
        "name": record["name"],
        "family": upgraded_family(record["component"]),
        "options": options,
    }
