"""Who may see the monitor, and who may act through it."""

import base64
import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from rtbf.config.daemon import MonitorConfig
from rtbf.errors import ConfigError
from rtbf.text import read_text

_MIN_PASSWORD = 12


class Access:
    def __init__(self, config: MonitorConfig) -> None:
        self._is_private = config.is_private
        self._proxies = {name.lower() for name in config.allowed_hosts}
        own = () if config.is_private else (socket.gethostname().lower(),)
        self._names = {"localhost", config.host.lower(), *own, *self._proxies}
        self._password: bytes | None = None
        if config.password_file:
            password = read_text(config.password_file).strip()
            if len(password) < _MIN_PASSWORD or "\n" in password:
                raise ConfigError(
                    f'monitor.password_file = "{config.password_file}": must hold one line of at least '
                    f"{_MIN_PASSWORD} characters"
                )
            self._password = password.encode()

    def knows_host(self, host: str) -> bool:
        """Whether a Host header is ours. Another site's name that resolves to us is not (DNS rebinding)."""
        name = _hostname(f"//{host}")
        try:
            return name in self._names or ipaddress.ip_address(name).is_loopback or not self._is_private
        except ValueError:
            return False

    def is_own_page(self, origin: str, host: str) -> bool:
        """Whether an Origin header is that of the page we serve, directly or through a listed proxy."""
        return origin in (f"http://{host}", f"https://{host}") or _hostname(origin) in self._proxies

    def admits(self, authorization: str) -> bool:
        """Whether an Authorization header has the password, as a bearer token or with any user name."""
        if self._password is None:
            return True
        scheme, _, value = authorization.partition(" ")
        offered = value.strip().encode("latin-1")
        if scheme.lower() == "basic":
            try:
                offered = base64.b64decode(offered, validate=True).partition(b":")[2]
            except ValueError:
                return False
        return scheme.lower() in ("basic", "bearer") and hmac.compare_digest(offered, self._password)


def _hostname(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""
