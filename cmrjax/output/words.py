"""What the parameters and the models are called in words."""

OF_PARAMETERS = {
    "phi": "Apparent survival",
    "s": "Survival",
    "p": "Detection",
    "r": "Recovery",
    "psi": "Movement",
    "pi": "Shares",
    "alpha": "First breeding",
    "beta": "Missed diagnosis",
    "delta": "Recording the state",
    "fidelity": "Fidelity",
    "away": "Temporary emigration",
    "resight": "Resighting",
    "resight_dead": "Resighting before death",
    "share": "Share of deaths",
    "mortality": "Mortality",
    "cumulative": "Cumulative survival",
    "success": "Success",
    "seniority": "Seniority",
    "lambda": "Growth",
    "N": "Population size",
    "B": "Entrants",
    "N_super": "Superpopulation",
    "stay": "Mean stay",
    "b": "Entry",
    "gamma": "Entry",
    "entry": "Entry",
    "inclusion": "Inclusion",
}

OF_MODELS = {
    "CJS": "a Cormack-Jolly-Seber model",
    "Multistate": "a multistate (Arnason-Schwarz) model",
    "Recovery": "a dead-recovery model",
    "AgeClasses": "a multistate model of age classes",
    "TrapResponse": "a Cormack-Jolly-Seber model with an immediate trap response",
    "TemporaryEmigration": "a multistate model of temporary emigration",
    "Recruitment": "a multistate model of the age at first breeding",
    "LiveDead": "Burnham's joint model of live encounters and dead recoveries",
    "UnknownState": "a multievent model with uncertain states",
    "Disease": "a multievent model of disease with imperfect diagnosis",
    "Mixture": "a Cormack-Jolly-Seber model with a finite mixture",
    "Memory": "a multistate model with memory",
    "JollySeber": "a Jolly-Seber model",
    "Closed": "a closed-population model",
    "RobustDesign": "a robust-design model",
    "Pradel": "Pradel's model of population growth",
    "KnownFate": "a known-fate model",
    "NestSurvival": "a nest-survival model",
    "Barker": "Barker's joint model of captures, resightings and recoveries",
    "Multievent": "a multievent model",
}


def title(name: str, kind: str = "") -> str:
    """Such as 'Apparent survival (phi)'. Brownie's f is a probability, and the recruits' f is none."""
    meanings = OF_PARAMETERS | {"f": "Recruitment" if kind in ("rate", "count") else "Recovery"}
    words = meanings.get(name, name)
    words = words if words.lower() == name or words == name else f"{words} ({name})"
    return f"{words}, per unit of time" if kind == "rate" else words
