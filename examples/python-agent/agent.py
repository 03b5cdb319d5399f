#!/usr/bin/python3
"""A small yakgate agent, written from docs/protocol.md.

It has one read-only command, PING, and one changing command, NOTE_ADD. Both are
instant, so each runs where it is received and lanes need no queue.
"""

import argparse
import base64
import hashlib
import hmac
import json
import os
import platform
import queue
import random
import socket
import ssl
import sys
import threading
import time
import uuid
import zlib
from collections.abc import Iterator
from datetime import datetime, timezone
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import urlsplit

import grpc
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from google.protobuf import descriptor_pb2, message_factory

# The message classes are made at run time, so no checker can know their fields.
Message: TypeAlias = Any

SERVICE = "/yakpanel.agent.v1.AgentService/"
TRAILER = bytes.fromhex("0a423a40")
CLOCK_SKEW = 300
FRAME_TYPES = {
    "AgentHello": 1, "AgentHeartbeat": 2, "CommandAck": 3, "CommandResult": 6, "CommandError": 7,
    "JournalAnswer": 10, "Welcome": 32, "Goodbye": 33, "HeartbeatReply": 34, "CommandRequest": 35,
    "StartDecision": 36, "CommandCancel": 37, "EventAck": 38, "Move": 39, "JournalInquiry": 40,
}
FRAME_NAMES = {number: name for name, number in FRAME_TYPES.items()}
NOTE_SCHEMA = {"type": "object", "required": ["text"], "additionalProperties": False,
               "properties": {"text": {"type": "string"}}}


class Refusal(Exception):
    """Why a job or a connection is refused."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def covered(kind: str, data: bytes) -> bytes:
    return b"yakpanel.agent.v1/" + kind.encode() + b"\0" + data


def verified(keys: list[bytes], kind: str, data: bytes, signature: bytes) -> bool:
    for key in keys:
        try:
            Ed25519PublicKey.from_public_bytes(key).verify(signature, covered(kind, data))
            return True
        except InvalidSignature:
            pass
    return False


def timestamp() -> str:
    return datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def job_id(tenant: str, server: str, key: str) -> str:
    prefix = f"{tenant}\0{server}\0".encode()
    raw = bytearray(hashlib.sha256(prefix + key.encode()).digest()[:16])
    raw[0] = hashlib.sha256(prefix).digest()[0]
    raw[6], raw[8] = raw[6] & 0x0F | 0x80, raw[8] & 0x3F | 0x80
    return str(uuid.UUID(bytes=bytes(raw)))


def save(path: Path, data: bytes) -> None:
    """Replaces a file whole, and waits for the disk."""
    draft = path.with_suffix(".new")
    with open(draft, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def pinned_root(address: str, token: str) -> bytes:
    """Fetches the root that the token pins, as PEM. Nothing is sent on this connection."""
    body = token.strip().removeprefix("yakt1_")
    raw = base64.urlsafe_b64decode(body + "=" * (-len(body) % 4))
    if len(raw) != 60 or zlib.crc32(raw[:56]) != int.from_bytes(raw[56:], "big"):
        sys.exit("the token is missing or mistyped; make one with `yakgate token create`")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    host, _, port = address.rpartition(":")
    with context.wrap_socket(socket.create_connection((host, int(port)), 10)) as tls:
        pem: bytes = tls._sslobj.get_unverified_chain()[-1].public_bytes().encode()  # type: ignore[attr-defined]
    key = x509.load_pem_x509_certificate(pem).public_key()
    if hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest() != raw[:32]:
        sys.exit("the server's root does not match the token's pin; check the address")
    return pem


class Agent:
    """What lasts: the keys, the trust bundle and the journal."""

    def __init__(self, descriptors: Path, folder: Path, address: str, token: str, name: str) -> None:
        files = descriptor_pb2.FileDescriptorSet.FromString(descriptors.read_bytes()).file
        self.classes = message_factory.GetMessages(files)
        self.folder, self.address, self.token, self.name = folder, address, token, name
        self.instance = str(uuid.uuid4())
        self.journal = folder / "journal"
        self.journal.mkdir(parents=True, exist_ok=True)
        for path, make in ((folder / "root.pem", lambda: pinned_root(address, token)),
                           (folder / "identity", lambda: os.urandom(32)),
                           (self.journal / "since", lambda: timestamp().encode())):
            if not path.exists():
                save(path, make())
        self.root = (folder / "root.pem").read_bytes()
        self.seed = (folder / "identity").read_bytes()
        self.key = Ed25519PrivateKey.from_private_bytes(self.seed)
        # By job: the request whose start has been asked for, and the start's ID.
        self.asking: dict[str, tuple[Message, bytes]] = {}
        self.bundle = self.new("TrustBundle")
        if (folder / "bundle").exists():
            self.bundle.ParseFromString((folder / "bundle").read_bytes())

    def new(self, kind: str, /, **fields: object) -> Message:
        return self.classes["yakpanel.agent.v1." + kind](**fields)

    def parse(self, kind: str, data: bytes) -> Message:
        return self.classes["yakpanel.agent.v1." + kind].FromString(data)

    def host(self) -> Message:
        note = self.new("CommandSpec", type="NOTE_ADD", description="Appends a line to notes.txt.",
                        schema_json=json.dumps(NOTE_SCHEMA))
        return self.new("Host", fingerprint=hashlib.sha256(platform.node().encode()).hexdigest(),
                        allowed_commands=["NOTE_ADD", "PING"], custom_commands=[note])

    def follow(self, signed: Message) -> None:
        root: Any = x509.load_pem_x509_certificate(self.root).public_key()
        root.verify(signed.signature, covered("trust-bundle", signed.bundle), ec.ECDSA(hashes.SHA256()))
        bundle = self.parse("TrustBundle", signed.bundle)
        if bundle.version > self.bundle.version:
            save(self.folder / "bundle", signed.bundle)
            self.bundle = bundle

    def certify(self) -> tuple[bytes, list[x509.Certificate]]:
        """Enrols or renews. It is done for each connection, so the TLS key needs no file."""
        key = ec.generate_private_key(ec.SECP256R1())
        request = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([]))
        csr, now = request.sign(key, hashes.SHA256()).public_bytes(Encoding.DER), timestamp()
        proof = self.new("KeyProof", timestamp=now,
                         signature=self.key.sign(covered("key-proof", now.encode() + b"\0" + csr)))
        latest = self.folder / "certificate"
        if latest.exists():
            method, ask = "Renew", self.new("RenewRequest", certificate=latest.read_bytes(), csr=csr, proof=proof)
        else:
            public = self.key.public_key().public_bytes(Encoding.Raw, PublicFormat.Raw)
            method, ask = "Enroll", self.new("EnrollRequest", token=self.token.strip(), identity_key=public,
                                             csr=csr, proof=proof, name=self.name, host=self.host())
        with grpc.secure_channel(self.address, grpc.ssl_channel_credentials(self.root)) as channel:
            issued = self.parse("Certificate", channel.unary_unary(SERVICE + method)(ask.SerializeToString(), 10))
        self.follow(issued.bundle)
        save(latest, issued.chain[0])
        pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        return pem, [x509.load_der_x509_certificate(der) for der in issued.chain]

    def execute(self, order: Message) -> str:
        if order.type == "PING":
            return f"pong from {platform.node()}, in Python"
        with open(self.folder / "notes.txt", "a", encoding="utf-8") as notes:
            notes.write(json.loads(order.args_json)["text"] + "\n")
        return "noted"


class Session:
    """One connection."""

    def __init__(self, agent: Agent) -> None:
        self.agent = agent
        self.tls_key, self.chain = agent.certify()
        names = self.chain[0].extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        _, self.tenant, self.server, self.agent_id = urlsplit(uri).path.split("/")
        self.nonce = os.urandom(16)
        self.seen: dict[str, float] = {}
        self.heard = time.monotonic()
        self.outbox: queue.Queue[bytes | None] = queue.Queue()
        self.over = threading.Event()

    def send(self, kind: str, /, trace_id: str = "", **fields: object) -> None:
        envelope = self.agent.new("Envelope", message_id=str(uuid.uuid4()), timestamp=timestamp(), nonce=self.nonce,
                                  tenant_id=self.tenant, server_id=self.server, agent_id=self.agent_id,
                                  trace_id=trace_id)
        data = self.agent.new(kind, envelope=envelope, **fields).SerializeToString()
        signature = self.agent.key.sign(covered(f"frame/{FRAME_TYPES[kind]}", data))
        frame = self.agent.new("Frame", type=FRAME_TYPES[kind], message=data + TRAILER + signature)
        self.outbox.put(frame.SerializeToString())

    def open(self, frame: Message) -> Message:
        data, trailer, signature = frame.message[:-68], frame.message[-68:-64], frame.message[-64:]
        keys = list(self.agent.bundle.command_keys)
        if trailer != TRAILER or not verified(keys, f"frame/{frame.type}", data, signature):
            raise Refusal("ERR_INVALID_SIGNATURE", "a frame is not signed by a command key")
        message = self.agent.parse(FRAME_NAMES.get(frame.type, "HeartbeatReply"), data)
        e, now = message.envelope, time.time()
        sent = datetime.fromisoformat(e.timestamp).timestamp()
        if (e.tenant_id, e.server_id, e.agent_id, e.nonce) != (self.tenant, self.server, self.agent_id, self.nonce):
            raise Refusal("ERR_REPLAY_DETECTED", "a frame is for another connection")
        if abs(now - sent) > CLOCK_SKEW or e.message_id in self.seen:
            raise Refusal("ERR_REPLAY_DETECTED", f"a frame is a repeat, or {now - sent:.0f} s off this clock")
        while self.seen and now - self.seen[oldest := next(iter(self.seen))] > CLOCK_SKEW:
            del self.seen[oldest]
        self.seen[e.message_id], self.heard = sent, time.monotonic()
        return message

    def run(self) -> None:
        chain = b"".join(certificate.public_bytes(Encoding.PEM) for certificate in self.chain)
        credentials = grpc.ssl_channel_credentials(self.agent.root, self.tls_key, chain)
        self.send("AgentHello", protocol_versions=[1], agent_version="python-example",
                  instance_id=self.agent.instance, host=self.agent.host(), capability_hash="fixed")
        with grpc.secure_channel(self.agent.address, credentials) as channel:
            call = channel.stream_stream(SERVICE + "Connect")(iter(self.outbox.get, None))
            frames: Iterator[Message] = (self.agent.parse("Frame", raw) for raw in call)
            impatience = threading.Timer(10, call.cancel)
            impatience.start()
            try:
                interval = self.welcome(next(frames))
                impatience.cancel()
                threading.Thread(target=self.beat, args=(interval, call), daemon=True).start()
                for frame in frames:
                    self.handle(FRAME_NAMES.get(frame.type, ""), self.open(frame))
            finally:
                impatience.cancel()
                self.over.set()
                self.outbox.put(None)

    def welcome(self, frame: Message) -> float:
        if frame.type != FRAME_TYPES["Welcome"]:
            self.handle("Goodbye", self.agent.parse("Goodbye", frame.message))
        welcome = self.agent.parse("Welcome", frame.message)
        self.agent.follow(welcome.bundle)
        if len(welcome.envelope.nonce) == 32 and welcome.envelope.nonce.startswith(self.nonce):
            self.nonce = welcome.envelope.nonce
        self.open(frame)
        print("connected as", self.agent_id, file=sys.stderr)
        return float(welcome.heartbeat_interval.ToNanoseconds() / 1e9)

    def beat(self, interval: float, call: grpc.Future) -> None:
        pause = random.uniform(0, interval)
        while not self.over.wait(pause) and time.monotonic() - self.heard < 3 * interval:
            self.send("AgentHeartbeat", agent_version="python-example", capability_hash="fixed")
            pause = interval
        call.cancel()

    def handle(self, kind: str, m: Message) -> None:
        if kind in ("Goodbye", "Move"):
            raise Refusal("ERR_UNAVAILABLE", m.error.message if kind == "Goodbye" else m.reason)
        if kind == "CommandRequest":
            try:
                self.request(m)
            except Refusal as refusal:
                self.ack(m, error=self.agent.new("Error", code=refusal.code, message=str(refusal)))
        elif kind == "StartDecision" and m.job_id in self.agent.asking:
            request, start = self.agent.asking[m.job_id]
            if m.start_id == start:
                del self.agent.asking[m.job_id]
                if m.granted:
                    self.perform(request)
                else:
                    self.ack(request, error=m.error, start=self.agent.new("Start", id=start))
        elif kind == "JournalInquiry":
            # The gateway sends a job that has started again, and then gets its outcome.
            started = {job: (self.agent.journal / job_id(self.tenant, self.server, key)).exists()
                       for job, key in m.keys.items()}
            since = self.agent.new("JournalAnswer").complete_since
            since.FromJsonString((self.agent.journal / "since").read_text())
            self.send("JournalAnswer", started=started, complete_since=since)

    def ack(self, request: Message, **fields: object) -> None:
        self.send("CommandAck", request.envelope.trace_id, cmd_id=request.cmd_id, job_id=request.job_id, **fields)

    def digest(self, order: Message) -> bytes:
        work = json.dumps([order.type, json.loads(order.args_json)], sort_keys=True)
        return hmac.digest(self.agent.seed, work.encode(), "sha256")

    def request(self, request: Message) -> None:
        keys, signed = list(self.agent.bundle.command_keys), request.order
        if not any(verified(keys, "order", signed.order, s.signature) for s in signed.signatures):
            raise Refusal("ERR_INVALID_SIGNATURE", "no command key signed the order")
        order = self.agent.parse("Order", signed.order)
        if (order.tenant_id, order.server_id) != (self.tenant, self.server):
            raise Refusal("ERR_UNAUTHORIZED", "the order is for another server")
        repeated = ("job_id", "type", "args_json", "timeout_sec", "idempotency_key", "required_capabilities")
        if (order.job_id != job_id(self.tenant, self.server, order.idempotency_key)
                or any(getattr(request, field) != getattr(order, field) for field in repeated)):
            raise Refusal("ERR_INVALID_SIGNATURE", "the request does not agree with its order")

        # A journal entry is the digest, and after it the summary once the command has finished.
        entry = self.agent.journal / order.job_id
        if entry.exists():
            record = entry.read_bytes()
            if record[:32] != self.digest(order):
                raise Refusal("ERR_CONFLICT", "the idempotency key was used for other work")
            self.ack(request, accepted=True, started=True)
            self.report(request, record[32:].decode(), replayed=True)
            return

        if order.type not in ("PING", "NOTE_ADD"):
            raise Refusal("ERR_NOT_FOUND", "this agent has only PING and NOTE_ADD")
        if order.required_capabilities:
            raise Refusal("ERR_CAPABILITY_MISSING", "this agent has no capabilities")
        args = json.loads(order.args_json)
        expected = {"text": str} if order.type == "NOTE_ADD" else {}
        if order.secrets_hash or not isinstance(args, dict) or {k: type(v) for k, v in args.items()} != expected:
            raise Refusal("ERR_INVALID_ARGS", "the args do not fit the command's schema")
        if order.HasField("expires_at") and order.expires_at.ToSeconds() < time.time():
            raise Refusal("ERR_EXPIRED", "the order has expired")

        if order.type == "PING":
            self.ack(request, accepted=True, started=True)
            self.perform(request)
            return
        _, start = self.agent.asking.get(order.job_id, (None, os.urandom(16)))
        self.agent.asking[order.job_id] = request, start
        self.ack(request, accepted=True, start=self.agent.new("Start", id=start))

    def perform(self, request: Message) -> None:
        order = self.agent.parse("Order", request.order.order)
        entry, digest = self.agent.journal / order.job_id, self.digest(order)
        save(entry, digest)
        summary = self.agent.execute(order)
        save(entry, digest + summary.encode())
        self.report(request, summary, replayed=False)

    def report(self, request: Message, summary: str, replayed: bool) -> None:
        """Sends a job's one event. If it is lost, the next request has it replayed."""
        outcome = self.agent.new("Outcome", summary=summary, replayed=replayed, changed=request.type != "PING",
                                 order_sha256=hashlib.sha256(request.order.order).digest())
        fields = {"job_id": request.job_id, "seq": request.last_event + 1, "outcome": outcome}
        if summary:
            self.send("CommandResult", request.envelope.trace_id, **fields)
        else:
            error = self.agent.new("Error", code="ERR_OUTCOME_UNKNOWN", message="a crash cut the command short")
            self.send("CommandError", request.envelope.trace_id, error=error, **fields)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--descriptors", type=Path, required=True, help="the protocol, as a FileDescriptorSet")
    parser.add_argument("--state-dir", type=Path, required=True)
    parser.add_argument("--gateway", required=True, help="HOST:PORT")
    parser.add_argument("--name", default=platform.node())
    flags = parser.parse_args()
    os.umask(0o077)
    agent = Agent(flags.descriptors, flags.state_dir, flags.gateway, os.environ.get("YAK_AGENT_TOKEN", ""), flags.name)
    while True:
        try:
            Session(agent).run()
        except (grpc.RpcError, Refusal, InvalidSignature, StopIteration) as error:
            print("not connected:", error, file=sys.stderr)
        time.sleep(random.uniform(1, 5))


if __name__ == "__main__":
    main()
