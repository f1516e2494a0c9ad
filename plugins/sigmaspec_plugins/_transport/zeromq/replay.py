"""``sigmaspec replay``."""

import logging
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sigmaspec import SigmaspecError

log = logging.getLogger("sigmaspec")


def replay(
    file: Annotated[Path, Argument(help="A file or folder of measurements.")],
    instrument: Annotated[str, Option(help="The name to send them under.")],
    bind: Annotated[
        str | None, Option(metavar="ADDRESS", help="Listen here, for a source that connects.")
    ] = None,
    connect: Annotated[
        str | None, Option(metavar="ADDRESS", help="Connect to a source that binds here.")
    ] = None,
    acked: Annotated[
        bool, Option("--acked", help="Send to a zeromq-acked source, and wait until all is stored.")
    ] = False,
    rate: Annotated[
        float | None, Option(help="Measurements a second; as fast as they are taken if unset.")
    ] = None,
    product: Annotated[str | None, Option(help="The product to send them as.")] = None,
    sd: Annotated[
        Path | None, Option(help="Standard deviations: a row for each sample, or one for all.")
    ] = None,
    model: Annotated[
        Path | None,
        Option(help="Arrange the file, and check and order its axis, as predict would."),
    ] = None,
    read: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="How to read an ambiguous file. Repeatable."),
    ] = None,
    timeout: Annotated[
        float | None,
        Option(min=0.001, max=1e6, help="Give up after so many seconds without progress."),
    ] = None,
    secret_key: Annotated[Path | None, Option(help="The instrument's .key_secret file.")] = None,
    server_key: Annotated[Path | None, Option(help="The monitor's .key file.")] = None,
    allow_unauthenticated: Annotated[
        bool, Option("--allow-unauthenticated", help="Let --bind go beyond loopback without keys.")
    ] = False,
    batch: Annotated[str | None, Option(help="The batch that they belong to.")] = None,
    check: Annotated[str | None, Option(help="Send them as scans of this check sample.")] = None,
) -> None:
    """Send a file's measurements to the monitor, as an instrument would.

    Without --acked it waits for a subscriber before the first message, and for a slow one after
    that. A time-resolved table needs --model, or each row goes as a spectrum of its own.
    """
    import sigmaspec
    from sigmaspec_sender import InstrumentClient
    from sigmaspec_sender.encoding import LARGEST_LIMIT
    from sigmaspec_sender.keys import ClientKeys

    from .publisher import Publisher

    keys = ClientKeys.read(secret_key, server_key)
    address = _address(bind, connect, acked, bool(keys) or allow_unauthenticated)
    if rate is not None and not rate >= 1e-6:
        raise SigmaspecError(f"--rate is {rate:g}; give a positive number, or leave it out")
    spectra = sigmaspec.read_spectra(file, sd, **sigmaspec.parse_settings(read))
    if model:
        spectra = sigmaspec.load_model(model).conform(spectra, instrument)

    sender: InstrumentClient | Publisher
    if acked:
        sender = InstrumentClient(
            address, instrument, None, max_message_bytes=LARGEST_LIMIT, timeout=timeout,
            secret_key=secret_key, server_key=server_key,
        )  # fmt: skip
    else:
        # Over ipc, what doesn't fit the subscriber's queue (1000 messages by default) may be lost
        # on closing.
        if address.startswith("ipc://") and len(spectra.samples) > 1000:
            log.warning("warning: over ipc, a full subscriber loses the end; use tcp or --acked")
        sender = Publisher(address, instrument, bool(bind), keys, timeout)
    names: dict[str, Any] = {"product": product, "batch": batch, "check": check}
    with sender:
        due, interval = 0.0, 1 / rate if rate else 0
        for row, sample in enumerate(spectra.samples):
            if (early := due - time.monotonic()) > 0:
                time.sleep(early)
            errors = None if spectra.sd is None else spectra.sd[row]
            sender.send(spectra.values[row], errors, sample=sample, **names)
            # Small delays are made up, but a wait for the monitor isn't followed by a burst.
            now = time.monotonic()
            due = (due if row and now - due < 0.1 else now) + interval
    done = "the monitor has stored" if acked else "sent"
    log.info("%s %d measurements of %s, as run %s", done, row + 1, instrument, sender.run)


def _address(bind: str | None, connect: str | None, acked: bool, may_expose: bool) -> str:
    from sigmaspec import check_exposure
    from sigmaspec_sender.sockets import host_of

    if not (address := bind or connect) or (bind and connect):
        raise SigmaspecError("replay needs one address; pass either --bind or --connect")
    if bind and acked:
        raise SigmaspecError("--acked connects to the monitor; pass --connect in place of --bind")
    host = host_of(address)
    try:
        check_exposure(host, authenticated=False, allow_unauthenticated=may_expose or not bind)
    except SigmaspecError:
        raise SigmaspecError(
            f"--bind {bind} lets anyone on the network read; use 127.0.0.1, give keys, or pass "
            "--allow-unauthenticated"
        ) from None
    return address
