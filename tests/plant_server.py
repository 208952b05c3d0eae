"""A simulated arena plant behind a real server on localhost: python plant_server.py PROTOCOL PORT FOLDER [KEYS]

The plant takes a step at each heartbeat, so that a busy machine does not change what it does. Every write that arrives
goes into FOLDER/writes.txt, and a server that is started again finds its plant where it was.
"""

import asyncio
import json
import logging
import pickle
import ssl
import struct
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "benchmarks"))
from arena.hard_plants import Fouling  # noqa: E402

USER, PASSWORD, SET_POINT, LOAD_STEP = "operator", "sesame-42", 50.0, 20


class Exchanger(Fouling):
    END = 1.0


class Rig:
    def __init__(self, folder):
        self.folder, self.plant = folder, Exchanger()
        self.values = {"outlet": float(self.plant.reset(1)[0]), "steam": 32.0, "set": SET_POINT, "manual": 0, "beat": 0}
        if (folder / "plant.pickle").exists():
            self.plant, self.values = pickle.loads((folder / "plant.pickle").read_bytes())

    def written(self, name, value):
        self.values[name] = value
        if name == "beat":
            self.plant.load = float(self.plant.k >= LOAD_STEP)
            self.values["outlet"] = float(self.plant.step([self.values["steam"]])[0])
        with (self.folder / "writes.txt").open("a") as stream:
            print(name, value, self.plant.truth[0], file=stream)
        (self.folder / "plant.new").write_bytes(pickle.dumps((self.plant, self.values)))
        (self.folder / "plant.new").replace(self.folder / "plant.pickle")


async def opcua(rig, port, keys):
    from asyncua import Server, ua
    from asyncua.common.callback import CallbackType
    from asyncua.crypto.permission_rules import User, UserRole

    class Users:
        def get_user(self, iserver, username=None, password=None, certificate=None):
            return User(role=UserRole.User) if not keys or (username, password) == (USER, PASSWORD) else None

    server, policies = Server(user_manager=Users()), ua.SecurityPolicyType
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy(
        [policies.Basic256Sha256_Sign, policies.Basic256Sha256_SignAndEncrypt] if keys else [policies.NoSecurity]
    )
    if keys:
        await server.load_certificate(keys / "server.pem")
        await server.load_private_key(keys / "server-key.pem")
    space, nodes = await server.register_namespace("urn:test"), {}
    for name, value in rig.values.items():
        kind = {"steam": ua.VariantType.Float, "beat": ua.VariantType.Int16}.get(name)
        nodes[name] = await server.nodes.objects.add_variable(ua.NodeId(name, space), name, value, kind)
        await nodes[name].set_writable()

    async def on_write(event, _):
        for item in event.request_params.NodesToWrite if event.is_external else ():
            if item.NodeId.Identifier != "outlet":
                rig.written(item.NodeId.Identifier, item.Value.Value.Value)
                await nodes["outlet"].write_value(rig.values["outlet"])

    server.subscribe_server_callback(CallbackType.PostWrite, on_write)
    await server.start()


async def modbus(rig, port, keys):
    from pymodbus.server import ModbusTcpServer, ModbusTlsServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    async def action(code, start, address, count, registers, values):
        if values:
            name = {2: "steam", 3: "set", 4: "manual", 5: "beat"}[address]
            rig.written(name, values[0] / {"steam": 100, "set": 10}.get(name, 1))
        found = rig.values
        high, low = struct.unpack(">HH", struct.pack(">f", found["outlet"]))
        registers[:6] = low, high, round(100 * found["steam"]), round(10 * found["set"]), int(found["manual"]), 0

    device = SimDevice(1, [SimData(0, count=6, datatype=DataType.REGISTERS)], action=action)
    if keys:
        (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(
            keys / "server.pem", keys / "server-key.pem"
        )
    server = (
        ModbusTlsServer(device, address=("127.0.0.1", port), sslctx=context)
        if keys
        else ModbusTcpServer(device, address=("127.0.0.1", port))
    )
    await server.serve_forever(background=True)
    return server


async def mqtt(rig, port, keys):
    from amqtt.broker import Broker
    from amqtt.plugins.authentication import BaseAuthPlugin
    from amqtt.plugins.base import BasePlugin

    class Gateway(BasePlugin):
        async def on_broker_message_received(self, *, client_id, message):
            rig.written(message.topic.split("/")[1], float(message.data))
            await publish()

    class Users(BaseAuthPlugin):
        async def authenticate(self, *, session):
            return not keys or (session.username, session.password) == (USER, PASSWORD)

    async def publish():
        await broker.internal_message_broadcast("plant/state", json.dumps({"rig": rig.values}).encode())
        await broker.internal_message_broadcast("plant/manual", b"ON" if rig.values["manual"] else b"OFF")

    async def keep_publishing():
        while not await asyncio.sleep(0.05):
            await publish()

    globals().update(Gateway=Gateway, Users=Users)  # the broker finds its plugins by name
    listener = {"type": "tcp", "bind": f"127.0.0.1:{port}"}
    listener |= {"ssl": True, "certfile": keys / "server.pem", "keyfile": keys / "server-key.pem"} if keys else {}
    listener |= {"cafile": keys / "client.pem"} if keys else {}
    broker = Broker({"listeners": {"default": listener}, "plugins": {"__main__.Gateway": {}, "__main__.Users": {}}})
    await broker.start()
    return asyncio.create_task(keep_publishing())


async def main(protocol, port, folder, keys=None):
    logging.disable(logging.CRITICAL)
    running = await globals()[protocol](Rig(Path(folder)), int(port), keys and Path(keys))  # noqa: F841
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)  # so that it ends with the test


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
