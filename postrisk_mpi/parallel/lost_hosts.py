"""End the job if one of its hosts stops answering. MPI would wait for it for ever, and so would the launcher.

The first rank of each host has a TCP connection to rank 0, which carries no data. The operating systems probe
them, so a host counts as alive however busy its ranks are, and also while the job is suspended. Where a
firewall prevents the connections, the job goes without.
"""

import contextlib
import errno
import os
import select
import socket
import threading
from collections.abc import Callable, Iterator

from postrisk_mpi.parallel import forks
from postrisk_mpi.parallel.team import Team

SILENCE = 120.0  # seconds, unless POSTRISK_HOST_SECONDS says otherwise
_CONNECT_SECONDS = 3.0
_PROBES = 5  # in a row that must go unanswered
_UNANSWERED = (errno.ETIMEDOUT, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EHOSTDOWN)


def _connect(team: Team) -> list[tuple[socket.socket, str]]:
    """This rank's connections, each with the host at its other end. The port is open only meanwhile."""
    hosts = team.hosts
    links = []
    listener = None
    with contextlib.suppress(OSError):
        listener = socket.create_server(("", 0), backlog=len(hosts.ranks)) if team.leads else None
    port = team.once(lambda: listener.getsockname()[1] if listener else 0)
    if port and not team.leads and hosts.ranks[hosts.own][0] == team.rank:
        with contextlib.suppress(OSError):
            links.append((socket.create_connection((hosts.names[0], port), _CONNECT_SECONDS), hosts.names[0]))
    sources = team.at_root(links[0][0].getsockname()[:2] if links else None)
    if listener:
        expected = {source: host for source, host in zip(sources, hosts.names, strict=True) if source}
        with listener, contextlib.suppress(OSError):
            listener.settimeout(_CONNECT_SECONDS)
            while expected:
                link, source = listener.accept()
                if source in expected:
                    links.append((link, expected.pop(source)))
                else:
                    link.close()
    return links


def _watch(links: list[tuple[socket.socket, str]], ended: int, lost: Callable[[str], None]) -> None:
    """Report each host whose probes go unanswered, until the file `ended` can be read."""
    watched = {link.fileno(): (link, host) for link, host in links}
    poller = select.poll()
    for descriptor in (*watched, ended):
        poller.register(descriptor, select.POLLIN)
    while ended not in (ready := dict(poller.poll())):
        for descriptor in ready:
            link, host = watched[descriptor]
            poller.unregister(descriptor)  # a host that closes it is alive, and the launcher knows the rest
            if link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) in _UNANSWERED:
                lost(host)


@contextlib.contextmanager
def watched(team: Team, seconds: float, lost: Callable[[str], None]) -> Iterator[bool]:
    """Call `lost` from a thread, with a host that has been silent for `seconds`; 0 for never. Collective.

    Yields False if some host cannot be watched.
    """
    if len(team.hosts.ranks) == 1 or not seconds or not hasattr(socket, "TCP_KEEPIDLE"):
        yield True
        return
    links = _connect(team)
    interval = min(max(round(seconds / (_PROBES + 1)), 1), 32_767)
    with contextlib.ExitStack() as stack:
        for link, _ in links:
            stack.enter_context(link)
            stack.callback(forks.forget, forks.keep_private(link.fileno()))
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, interval)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, interval)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _PROBES)
        if links:
            ended, end = os.pipe()
            thread = threading.Thread(target=_watch, args=(links, ended, lost), daemon=True)
            thread.start()
            stack.callback(os.close, ended)
            stack.callback(os.close, end)
            stack.callback(thread.join)
            stack.callback(os.write, end, b".")
        yield int(team.add(len(links))) == 2 * (len(team.hosts.ranks) - 1)
