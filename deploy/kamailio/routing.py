"""Kamailio's routing: each INVITE, INFO and BYE becomes a request to the relay's API. See docs/sip.md."""

import hashlib
import json
import os
import re
from http import HTTPStatus
from http.client import HTTPException
from ipaddress import ip_address
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import KSR  # type: ignore[import-not-found]  # Kamailio provides it.

# A group's name becomes a part of a URL and of a SIP header, so it may hold nothing that means something there.
GROUP = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,254}")
API_SECONDS = 3
# Our Contact ends with this when our 200 has an offer, so the ACK shows that it owes an answer.
OFFERED = ";offered"
# How a group's talkers reach the controller of a temporary group (TS 24.379 6.3.4.1.3).
FLOOR_REQUEST = "application/vnd.3gpp.mcptt-floor-request+xml"
INFO_PACKAGE = "g.3gpp.mcptt-floor-request"
SDP = "application/sdp"

OK = 200, "OK"
NOT_FOUND = 404, "Not Found"
UNKNOWN_DIALOG = 481, "Call/Transaction Does Not Exist"
NOT_ACCEPTABLE = 488, "Not Acceptable Here"
# By the status of the relay's answer.
SIP_REFUSALS = {404: NOT_FOUND, 409: NOT_ACCEPTABLE, 422: NOT_ACCEPTABLE}

Json = dict[str, Any]


class ApiError(Exception):
    """The relay refused a request, or did not answer."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class Relay:
    """The relay's API."""

    def __init__(self, url: str, token_file: str | None) -> None:
        self.url = url.rstrip("/")
        self.headers = {"Content-Type": "application/json"}
        if token_file:
            self.headers["Authorization"] = "Bearer " + Path(token_file).read_text("utf-8-sig").strip()
        self.opener = build_opener(ProxyHandler({}))

    def ask(self, method: str, path: str, body: Json | None = None) -> Json:
        try:
            answer: Json = json.loads(self.send(method, path, body) or "{}")
        except ValueError as failure:
            raise ApiError(HTTPStatus.SERVICE_UNAVAILABLE, str(failure)) from failure
        return answer

    def send(self, method: str, path: str, body: Json | None = None) -> str:
        data = None if body is None else json.dumps(body).encode()
        request = Request(f"{self.url}/v1/calls/{path}", data, self.headers, method=method)
        try:
            with self.opener.open(request, timeout=API_SECONDS) as response:
                return str(response.read().decode())
        except HTTPError as refusal:
            with refusal:
                raise ApiError(refusal.code, refusal.read().decode(errors="replace")) from refusal
        except (OSError, HTTPException, ValueError) as failure:
            raise ApiError(HTTPStatus.SERVICE_UNAVAILABLE, str(failure)) from failure

    def set_controller(self, group: str, offer: str) -> Json:
        """Puts the call under this controller, and creates it if need be."""
        body = {"controller": {"sdp": offer, "sdp_type": "offer"}}
        try:
            call = self.ask("POST", f"{group}/merge", body)
        except ApiError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
            call = self.ask("PUT", group, body)
        leg: Json = call["controller"]
        return leg


class Routing:
    """Kamailio calls `child_init` and `ksr_request_route`."""

    def __init__(self) -> None:
        self.relay = Relay(os.environ["RELAY_URL"], os.environ.get("RELAY_TOKEN_FILE"))
        self.partner = ip_address(os.environ["PARTNER_ADDRESS"])

    def child_init(self, _rank: int) -> int:
        return 0

    def ksr_request_route(self, _message: object) -> int:
        method = KSR.pv.get("$rm")
        if method in ("ACK", "CANCEL"):
            # An ACK stops the repeats of our answer. A CANCEL is always too late, since no call rings.
            if method == "ACK" and KSR.pv.gete("$ru").endswith(OFFERED):
                self.take_answer()
            elif method == "ACK" and self.is_from_partner():
                self.hand_talkers_over()
            found = KSR.tm.t_check_trans()
            if method == "CANCEL" and found != 0:
                KSR.sl.sl_send_reply(*(OK if found > 0 else UNKNOWN_DIALOG))
        elif method not in ("INVITE", "INFO", "BYE"):
            KSR.hdr.append_to_reply("Allow: INVITE, ACK, CANCEL, INFO, BYE\r\n")
            KSR.sl.sl_send_reply(405, "Method Not Allowed")
        elif (begun := KSR.tm.t_newtran()) > 0:
            KSR.tm.t_reply(*self.handle(method))
        elif begun < 0:  # 0 is a repeat of a request that is still being served.
            KSR.sl.sl_reply_error()
        return 1

    def handle(self, method: str) -> tuple[int, str]:
        group = KSR.pv.gete("$tU")
        if not GROUP.fullmatch(group):
            return NOT_FOUND
        try:
            return {"INVITE": self.invite, "INFO": self.info, "BYE": self.bye}[method](group)
        except ApiError as error:
            KSR.warn(f"{method} for {group}: the relay's API failed: {str(error)!a}\n")
            return SIP_REFUSALS.get(error.status, (503, "Service Unavailable"))

    def invite(self, group: str) -> tuple[int, str]:
        offer = part_of_request(SDP)
        if offer and self.is_from_partner():
            leg = self.relay.set_controller(group, offer)
            if not KSR.pv.gete("$tt"):
                KSR.htable.sht_sets("targets", dialog(), KSR.pv.gete("$(ct{nameaddr.uri})"))
        elif offer:
            leg = self.put_participant(group, {"sdp": offer, "sdp_type": "offer"})
        elif KSR.pv.gete("$rb") or self.is_from_partner():
            return NOT_ACCEPTABLE
        else:
            leg = self.put_participant(group, {})
        contact = f"sip:{group}@{KSR.pv.get('$RAi')}:{KSR.pv.get('$RAp')}{'' if offer else OFFERED}"
        KSR.hdr.append_to_reply(f"Contact: <{contact}>\r\n")
        KSR.textops.set_reply_body(leg["relay"]["sdp"], SDP)
        return OK

    def take_answer(self) -> None:
        """An ACK answers the offer in our 200. If it has no answer that will do, the offer is withdrawn."""
        group, answer = KSR.pv.gete("$tU"), part_of_request(SDP)
        if not GROUP.fullmatch(group) or self.is_from_partner():
            return
        for keys in ({"sdp": answer, "sdp_type": "answer"}, {"sdp_type": "rollback"}):
            try:
                self.put_participant(group, keys)
                break
            except ApiError as error:
                KSR.warn(f"ACK for {group}: the relay's API failed: {str(error)!a}\n")

    def hand_talkers_over(self) -> None:
        """After a merge, the partner is told who was talking here (TS 24.379 10.1.1.5.2.3)."""
        group, target = KSR.pv.gete("$tU"), KSR.htable.sht_gete("targets", dialog())
        KSR.htable.sht_rm("targets", dialog())
        # Nothing is sent to an address other than the partner's, whatever its Contact says.
        is_partners = re.fullmatch(rf"sip:([\w.+-]+@)?\[?{re.escape(str(self.partner))}]?(:\d+)?(;[\w.=-]+)*", target)
        if not (is_partners and GROUP.fullmatch(group)):
            return
        try:
            document = self.relay.send("GET", f"{group}/floor-request")
        except ApiError as error:
            KSR.warn(f"ACK for {group}: the relay's API failed: {str(error)!a}\n")
            return
        if document:
            send_info(target, document)

    def info(self, group: str) -> tuple[int, str]:
        """A participant that is a relay brings its talkers."""
        document = part_of_request(FLOOR_REQUEST)
        if not document:
            KSR.hdr.append_to_reply(f"Accept: {FLOOR_REQUEST}\r\n")
            return 415, "Unsupported Media Type"
        leg = next((leg for leg in self.relay.ask("GET", group)["participants"] if leg["id"] == dialog()), None)
        if leg is None:
            return UNKNOWN_DIALOG
        self.put_participant(group, {**leg, "relay": None, "floor_request": document})
        return OK

    def put_participant(self, group: str, keys: Json) -> Json:
        return self.relay.ask("PUT", f"{group}/participants/{dialog()}", {"user": KSR.pv.get("$fu"), **keys})

    def bye(self, group: str) -> tuple[int, str]:
        try:
            if self.is_from_partner():
                self.relay.ask("POST", f"{group}/split")
            else:
                self.relay.ask("DELETE", f"{group}/participants/{dialog()}")
        except ApiError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
            return UNKNOWN_DIALOG
        return OK

    def is_from_partner(self) -> bool:
        return ip_address(KSR.pv.get("$si")) == self.partner


def dialog() -> str:
    """The caller's name in the API. It is hexadecimal, whatever the Call-ID and the tag hold."""
    return hashlib.sha256(json.dumps([KSR.pv.gete("$ci"), KSR.pv.gete("$ft")]).encode()).hexdigest()[:32]


def part_of_request(media_type: str) -> str:
    """The body, or the part of it that has this type. Empty if there is none."""
    content_type = KSR.pv.gete("$cT").lower()
    if content_type.startswith(media_type):
        return str(KSR.pv.gete("$rb"))
    if content_type.startswith("multipart/") and KSR.textops.get_body_part(media_type, "$var(part)") > 0:
        return str(KSR.pv.gete("$var(part)"))
    return ""


def send_info(target: str, document: str) -> None:
    """Sends an INFO back within the dialog of this request."""
    headers = {
        "From": f"<{KSR.pv.gete('$tu')}>;tag={KSR.pv.gete('$tt')}",
        "To": f"<{KSR.pv.gete('$fu')}>;tag={KSR.pv.gete('$ft')}",
        "Call-ID": KSR.pv.gete("$ci"),
        "Info-Package": INFO_PACKAGE,
        "Content-Type": FLOOR_REQUEST,
        "Content-Disposition": "Info-Package",
    }
    KSR.tm.t_uac_send(
        "INFO", target, "", "", "".join(f"{name}: {text}\r\n" for name, text in headers.items()), document
    )


def mod_init() -> Routing:
    """Kamailio calls this once."""
    return Routing()
