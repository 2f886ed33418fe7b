"""Real servers for the tests, each on a free port of 127.0.0.1."""

import asyncio
import os
import shutil
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def postgresql():
    """Yield a new server's address, and a function that gives it the order "start" or "stop"."""
    found = [
        *Path("/usr/lib/postgresql").glob("*/bin/initdb"),
        *filter(None, [shutil.which("initdb")]),
    ]
    if not found:
        pytest.skip("PostgreSQL is not installed")
    # PostgreSQL refuses to run as root.
    user = "postgres" if os.name == "posix" and not os.geteuid() else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [Path(found[0]).with_name(program), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        def order(verb):
            settings = f"-h 127.0.0.1 -p {port} -k {folder} -F"
            run("pg_ctl", "-o", settings, "-l", f"{folder}/log", "-m", "immediate", verb)

        port = free_port()
        run("initdb", "-U", "operator7", "-A", "trust", "--no-sync")
        order("start")
        try:
            yield f"postgresql+psycopg://operator7:hunter2@127.0.0.1:{port}/postgres", order
        finally:
            if Path(folder, "data", "postmaster.pid").exists():
                order("stop")


@contextmanager
def opcua_history(rows, page, password):
    """Yield the address of a server that holds some (time, tag, value, status) in pages."""
    from asyncua import Server, ua
    from asyncua.server.history import HistoryDict
    from asyncua.server.user_managers import User, UserRole

    class Users:
        def get_user(self, iserver, username=None, password=None, certificate=None):
            return User(role=UserRole.User) if (username, password) == expected else None

    async def started():
        server = Server(user_manager=Users())
        await server.init()
        server.set_endpoint(address)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        history = HistoryDict(page)
        server.iserver.history_manager.set_storage(history)
        for tag in dict.fromkeys(row[1] for row in rows):
            node = await server.nodes.objects.add_variable(ua.NodeId(tag, 1), tag, 0.0)
            # As the specification asks, the server gives history only for nodes that say so.
            await node.write_attribute(ua.AttributeIds.Historizing, ua.DataValue(True))
            await history.new_historized_node(ua.NodeId(tag, 1), None)
        for time, tag, value, status in rows:
            code = ua.StatusCode(getattr(ua.StatusCodes, status))
            await history.save_node_value(
                ua.NodeId(tag, 1), ua.DataValue(ua.Variant(value), code, time)
            )
        await server.start()
        return server

    address, expected, loop = (
        f"opc.tcp://127.0.0.1:{free_port()}",
        ("operator7", password),
        asyncio.new_event_loop(),
    )
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    server = asyncio.run_coroutine_threadsafe(started(), loop).result()
    try:
        yield address
    finally:
        asyncio.run_coroutine_threadsafe(server.stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
