"""The migration from format 1, whose records were named after classes and held their fields."""

from typing import Any

_KINDS = {
    "Result": "result",
    "MetamodelResult": "metamodel",
    "DirectResult": "direct",
    "ScreeningResult": "screening",
    "LikelihoodRatioResult": "likelihood_ratio",
    "RegressionResult": "regression",
    "OnlineResult": "online",
    "online.Saved": "online_state",
}


def migrated(old: dict[str, Any]) -> dict[str, Any]:
    """A version 1 document, as `archive.read` gives it, in the keys of version 2."""
    new = {key.lstrip("_"): value for key, value in old.items()}
    new["kind"] = _KINDS[old["kind"]]
    if new["kind"] == "online_state":
        for posterior in new["state"]["posteriors"].values():
            posterior["kind"] = (
                posterior["kind"].removeprefix("online.").removesuffix("Posterior").lower()
            )
    if new["kind"] == "metamodel":
        new["recipe"]["kind"] = new["recipe"]["kind"].lower()
        design, surface, noise = (
            new["experiment"]["design"],
            *(new["metamodel"][key] for key in ("surface", "noise")),
        )
        design["parameters"] = design["points"]
        new["model"] = _model(surface, prior=new["recipe"]["kind"] == "adaptive")
        new["model"]["noise_model"] = noise and _model(noise, prior=True)
    return new


def _model(surface: dict[str, Any], prior: bool) -> dict[str, Any]:
    """Convert a surface's record. Format 1 stored an absent linear term or nugget as 0."""
    covariance = surface["covariance"]
    logs = {
        f"log_{name}": covariance[name].log() if covariance[name].all() else None
        for name in ("lengthscales", "variance", "slope_variance", "nugget")
    }
    return surface | logs | {"kernel": covariance["kernel"], "prior": prior, "noise_model": None}
