"""A controller as a co-simulation unit of FMI 2.0."""

from __future__ import annotations

import io
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from string import Template
from xml.etree import ElementTree

import numpy as np

from cascadekit.design.design import Design, check_design
from cascadekit.design.law import ControlLaw, distinct_names
from cascadekit.export import fmu_template
from cascadekit.export.c_source import c_source
from cascadekit.files import checked_path, write_atomically
from cascadekit.findings import Finding, announce
from cascadekit.model.names import control_labels

_COMPILERS = "cc", "gcc", "clang"
# Without contraction into fused operations, every machine gives the same steps.
_FLAGS = "-std=c99", "-O2", "-ffp-contract=off", "-shared", "-fPIC"
_COMPILE_SECONDS = 300
# The standard's folder and suffix for the binary of each sys.platform.
_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
# XML cannot hold these characters, or turns them into spaces.
_NOT_XML = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def to_fmu(design: Design, path: str | os.PathLike[str], *, name: str | None = None) -> None:
    """Write `design.stepper()` as a co-simulation FMU of FMI 2.0, which needs no Python to run.

    A step runs the samples due from its start until just before its end, on the inputs at its start. Without a `dt`,
    each step is one sample. States can be saved and restored.

    Its inputs and outputs are named as those of `design.controller`, and are in absolute units. While the further
    Boolean input `manual` is true, each output follows `<output>_manual`, and control resumes from there with no bump.
    That holds whatever the sensors read.

    The unit holds its C sources, and a binary for this platform if cc, gcc or clang is on the PATH. Without one
    it gives a CascadeWarning, and the importer must compile the sources.

    Args:
        design: what a synthesis returned.
        path: the file to write.
        name: the model identifier, a C name. By default it is made from the file's name.

    Example:
        to_fmu(design, "controller.fmu")
    """
    check_design(design)
    name = _identifier(checked_path(path).stem) if name is None else name
    law = c_source(design, name)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, law + fmu_template.SOURCE)}}}"
    disturbance = ", now->given + disturbanceAt" if design.law.disturbances else ""
    unit = Template(fmu_template.SOURCE).substitute(name=name, NAME=name.upper(), guid=guid, disturbance=disturbance)
    sources = {f"{name}.c": unit, f"{name}_law.h": law}
    members = {"modelDescription.xml": _model_description(design, name, guid)}
    members |= {f"sources/{file}": text.encode("ascii") for file, text in sources.items()}
    fault = None
    try:
        members |= _binary(sources, name)
    except (OSError, subprocess.SubprocessError) as cause:
        fault = str(cause).rstrip(".")
    write_atomically(path, _archive(members))
    if fault:
        text = (
            f"The FMU has its sources but no binary: {fault}. Install gcc or clang and export again, or let the "
            "importer compile it, as `fmpy compile` does."
        )
        announce([Finding.of("no-binary", text)])


def _identifier(stem: str) -> str:
    """Return a C name that is like `stem`.

    >>> _identifier("tank-2"), _identifier("2 tanks")
    ('tank_2', 'controller_2_tanks')
    """
    word = re.sub("[^A-Za-z0-9]+", "_", stem).strip("_")
    return word if word[:1].isalpha() else f"controller_{word}".rstrip("_")


def _binary(sources: dict[str, str], name: str) -> dict[str, bytes]:
    """Return the shared library for this platform, under each of its names in the archive."""
    if sys.platform not in _PLATFORMS:
        raise OSError(f"FMI 2.0 has no place for one for {sys.platform}")
    if not (compiler := next(filter(None, map(shutil.which, _COMPILERS)), None)):
        raise OSError("there is no C compiler on the PATH")
    system, suffix = _PLATFORMS[sys.platform]
    with tempfile.TemporaryDirectory() as folder:
        for file, text in {**sources, "fmi2Functions.h": fmu_template.TYPES}.items():
            Path(folder, file).write_text(text, "ascii")
        # The law's functions stay inside the library, where those of another unit cannot stand in for them.
        private = ["-Wl,-Bsymbolic"] if sys.platform == "linux" else []
        command = [os.path.abspath(compiler), *_FLAGS, *private, f"{name}.c", "-o", name + suffix]
        built = subprocess.run(command, cwd=folder, capture_output=True, timeout=_COMPILE_SECONDS)
        if built.returncode:
            said = built.stderr.decode("ascii", "backslashreplace").strip().splitlines()
            raise OSError(f"the compiler failed ({' '.join(said[:3])})")
        binary = Path(folder, name + suffix).read_bytes()
    return {f"binaries/{place}/{name}{suffix}": binary for place in _folders(system, platform.machine(), sys.maxsize)}


def _folders(system: str, machine: str, largest: int) -> list[str]:
    """Return the folders for a binary, where the process's `largest` index tells 32 bits from 64.

    FMI 2.0.5 keeps linux64 and its like for x86, and gives other processors the platform tuples of FMI 3.0.
    FMPy still looks only in the former, so the binary goes in both.

    >>> _folders("win", "AMD64", 2**63), _folders("darwin", "arm64", 2**63), _folders("linux", "armv7l", 2**31)
    (['win64'], ['aarch64-darwin', 'darwin64'], ['aarch32-linux', 'linux32'])
    """
    bits, machine = 64 if largest > 2**32 else 32, machine.lower()
    if re.fullmatch("x86.*|amd64|i.86|", machine):
        return [f"{system}{bits}"]
    processor = f"aarch{bits}" if machine.startswith(("arm", "aarch")) else machine
    return [f"{processor}-{'windows' if system == 'win' else system}", f"{system}{bits}"]


def _archive(members: dict[str, bytes]) -> bytes:
    """Return a zip file with no time stamps, so that the same design gives the same bytes."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for member, content in members.items():
            entry = zipfile.ZipInfo(member)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def _model_description(design: Design, name: str, guid: str) -> bytes:
    add = ElementTree.SubElement
    about = [f"A controller from cascadekit: {design.method}.", *(f"WARNING: {text}" for text in design.warnings)]
    heading = {"fmiVersion": "2.0", "modelName": name, "guid": guid, "description": _xml_text(" ".join(about))}
    root = ElementTree.Element("fmiModelDescription", heading, generationTool="cascadekit")
    abilities = "HandleVariableCommunicationStepSize", "NotUseMemoryManagementFunctions", "GetAndSetFMUstate"
    flags = {f"can{ability}": "true" for ability in (*abilities, "SerializeFMUstate")}
    add(add(add(root, "CoSimulation", flags, modelIdentifier=name), "SourceFiles"), "File", name=f"{name}.c")
    categories = add(root, "LogCategories")
    for category in "logStatusWarning", "logStatusError":
        add(categories, "Category", name=category)
    add(root, "DefaultExperiment", startTime="0", stepSize=repr(float(design.dt or 1.0)))
    variables = add(root, "ModelVariables")
    _add_variables(variables, design.law)

    structure, width = add(root, "ModelStructure"), len(design.plant.inputs)
    outputs, initial, switch = add(structure, "Outputs"), add(structure, "InitialUnknowns"), len(variables)
    for index in range(switch - width, switch):
        add(outputs, "Unknown", index=str(index), dependencies="")
        add(initial, "Unknown", index=str(index), dependencies=f"{index - width} {switch}")
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n"


def _add_variables(parent: ElementTree.Element, law: ControlLaw) -> None:
    """Add the law's signals, the manual inputs, the outputs and the switch, in the order of their value references."""
    width, labels = len(law.inputs), [*map(_xml_text, control_labels(law.signals + law.inputs))]
    names = distinct_names(["manual", *(f"{label}_manual" for label in labels[-width:]), *labels])
    switch, manual, signals, outputs = names[0], names[1 : 1 + width], names[1 + width : -width], names[-width:]

    def add(name: str, causality: str, description: str, kind: str = "Real", **values: str) -> None:
        attributes = {"name": name, "valueReference": str(len(parent)), "causality": causality}
        attributes |= {"variability": "continuous" if kind == "Real" else "discrete", "description": description}
        ElementTree.SubElement(ElementTree.SubElement(parent, "ScalarVariable", attributes), kind, values)

    roles = ["A sensor"] * len(law.sensors) + ["A reference"] * len(law.references)
    roles += ["A measured disturbance"] * len(law.disturbances)
    for name, role, start in zip(signals, roles, law.signal0.tolist(), strict=True):
        add(name, "input", role, start=repr(start))
    for name, start in zip(manual, np.clip(law.input0, law.lower, law.upper).tolist(), strict=True):
        add(name, "input", "The plant's input under manual control", start=repr(start))
    for name, lower, upper in zip(outputs, law.lower.tolist(), law.upper.tolist(), strict=True):
        limits = {key: repr(limit) for key, limit in (("min", lower), ("max", upper)) if np.isfinite(limit)}
        add(name, "output", "An input of the plant", "Real", **limits)
    add(switch, "input", "While true, the outputs follow the manual inputs", "Boolean", start="false")


def _xml_text(text: str) -> str:
    r"""Return `text` with an escape in place of each character that an XML attribute cannot keep.

    >>> print(_xml_text("a<b\n"))
    a<b\u000a
    """
    return _NOT_XML.sub(lambda found: f"\\u{ord(found[0]):04x}", text)
