"""Gives out Modbus addresses, and keeps them in a file, so that none ever moves."""

import csv
import io
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from sigmaspec import InstrumentSetup, SigmaspecError

# Each instrument and each product starts a block, whose spare room its later properties take.
# The first block is the monitor's own.
BLOCK = 100
GROUP = 10
END = 65_500
_HEADER = ["address", "instrument", "product", "property"]


class Group(NamedTuple):
    """Ten registers: those of a property, or with none the state of an instrument or a product."""

    instrument: str
    product: str = ""
    property: str = ""


Addresses = dict[Group, int]
# In place of a property, these name an instrument's two groups that can be written.
INPUTS, BATCH_NAME = "(inputs)", "(batch name)"
# These two name the groups that show an instrument's class.
CLASS, CLASS_NAME = "(class)", "(class name)"


def assign(
    given: Addresses, instruments: Mapping[str, InstrumentSetup], inputs: bool = False
) -> Addresses:
    """Return the addresses already ``given``, and free ones for whatever lacks one."""
    addresses, taken = dict(given), set(given.values())
    for group in groups_of(instruments, inputs):
        if group in addresses:
            continue
        new_block = (max(taken, default=0) // BLOCK + 1) * BLOCK
        start = addresses[group._replace(property="")] if group.property else new_block
        spare = (each for each in range(start, start + BLOCK, GROUP) if each not in taken)
        # A property that its block has no room for goes after everything else.
        address = next(spare, max(taken, default=0) + GROUP)
        if address >= END:
            raise SigmaspecError(
                f"Modbus has no address left for {group.instrument!r}; take the lines of removed "
                "instruments out of the map file and its copies, or use a second monitor"
            )
        addresses[group] = address
        taken.add(address)
    return addresses


def groups_of(instruments: Mapping[str, InstrumentSetup], inputs: bool) -> Iterator[Group]:
    for name, setup in instruments.items():
        named = {product: each for product, each in setup.products.items() if product}
        for product, properties in ({"": setup.properties} | named).items():
            yield from (Group(name, product, label) for label in ("", *properties))
    # Last, so that no value's address depends on whether there are classes or inputs.
    for name in (name for name, setup in instruments.items() if setup.classes):
        yield from (Group(name, "", label) for label in (CLASS, CLASS_NAME))
    for name in instruments if inputs else ():
        yield from (Group(name, "", label) for label in (INPUTS, BATCH_NAME))


def read(path: Path) -> Addresses:
    cure = "correct it, or put its last copy back"
    try:
        header, *rows = csv.reader(io.StringIO(path.read_bytes().decode("utf-8-sig"), newline=""))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, csv.Error) as error:
        raise SigmaspecError(f"can't read the Modbus map {path}: {error}; {cure}") from error
    if header != _HEADER:
        raise SigmaspecError(f"{path} is no Modbus map: it must begin with {','.join(_HEADER)}")
    addresses, free = {}, {str(each) for each in range(BLOCK, END, GROUP)}
    for number, row in enumerate(rows, 2):
        if not any(row):
            continue
        if len(row) != len(_HEADER) or row[0] not in free or Group(*row[1:]) in addresses:
            raise SigmaspecError(
                f"{path} line {number} needs three names and an address that no other line has, "
                f"a multiple of {GROUP} from {BLOCK} to {END - GROUP}; {cure}"
            )
        free.remove(row[0])
        addresses[Group(*row[1:])] = int(row[0])
    return addresses


def write(path: Path, addresses: Addresses) -> None:
    """Replace the file at one stroke, and return once it is on disk."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            rows = sorted((address, *group) for group, address in addresses.items())
            csv.writer(file).writerows([_HEADER, *rows])
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise SigmaspecError(
            f"can't write the Modbus map {path}: {error.strerror}; allow that, or set map"
        ) from error
