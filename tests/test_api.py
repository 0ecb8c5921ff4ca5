"""The public names and signatures are a promise. `api.txt` may gain lines, and arguments with defaults.

After adding to the API, run this file as a script to write `api.txt` again.
"""

import dataclasses
import enum
import inspect
from pathlib import Path

import emjax as em
from emjax._reports.result import Result
from emjax.constraints._base import Constraint
from emjax.effects._base import Structure
from emjax.posteriors._base import Posterior

PINNED = Path(__file__).with_name("api.txt")
MODULES = [
    "",
    ".constraints",
    ".datasets",
    ".effects",
    ".methods",
    ".models",
    ".plot",
    ".posteriors",
    ".validation",
]
#: What public functions return, though the classes themselves have no public name.
RESULTS = {
    "bootstrap()": em._analysis.bootstrap.Bootstrap,
    "check()": em._analysis.check.Report,
    "coordinates()": em.constraints._coordinates.Coordinates,
    "Fit.history": em._reports.result.History,
    "Fit.restarts": em._reports.result.Restarts,
    "Fit.summary()": em._reports.display.Summary,
    "methods.Objective.e_step()": em._objective.interface.Surrogate,
    "profile()": em._analysis.profile.Profile,
}

#: These classes also have an interface for the rest of emjax, which is no promise. Besides their fields, these are.
DOCUMENTED = {
    em.Model: {"replace"},
    em.methods.Method: {"init", "step"},
    Posterior: {"support"},
    Constraint: set(),
    Structure: set(),
    RESULTS["coordinates()"]: {"size", "names", "to_free", "from_free"},
}


def is_documented(cls, name):
    return name not in vars(Result) and all(
        name in names for base, names in DOCUMENTED.items() if issubclass(cls, base)
    )


def signature(fn):
    """Without annotations, or the private fields of a result."""
    found = inspect.signature(fn)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if not p.name.startswith("_")]
    return str(found.replace(parameters=kept, return_annotation=found.empty))


def members(name, cls):
    if issubclass(cls, enum.Enum):
        return [f"{name}.{member.name} = {member.value}" for member in cls]
    own = {
        key: value
        for base in cls.__mro__[::-1]
        if base.__module__.startswith("emjax")
        for key, value in vars(base).items()
    }
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    public = sorted(
        key for key in {*own, *fields} if key[0] != "_" and (key in fields or is_documented(cls, key))
    )
    return [
        f"{name}.{key}{signature(own[key]) if inspect.isfunction(own.get(key)) else ''}" for key in public
    ]


def lines():
    for suffix in MODULES:
        module = getattr(em, suffix[1:]) if suffix else em
        for key in sorted(module.__all__):
            name, value = f"{suffix}.{key}"[1:], getattr(module, key)
            made_by_users = (
                name.startswith(("constraints", "effects", "methods", "posteriors")) or name == "Model"
            )
            callable_ = inspect.isfunction(value) or (
                made_by_users and callable(value) and key != "Objective"
            )
            yield name + (signature(value) if callable_ else "")
            yield from members(name, value) if inspect.isclass(value) else ()
    for name, cls in RESULTS.items():
        yield from members(name, cls)


def test_the_api_is_as_pinned():
    assert list(lines()) == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in lines()), "utf-8")
