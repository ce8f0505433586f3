"""Requests that are sent piece by piece, or whose response is left unread."""

from http.client import HTTPConnection
from urllib.parse import urlsplit

UPLOAD = "/api/files/upload"
FORM = {"Content-Type": "multipart/form-data; boundary=cut"}


def form(data):
    head = b'--cut\r\nContent-Disposition: form-data; name="file"; filename="notes.txt"\r\n\r\n'
    return head + data + b"\r\n--cut--\r\n"


def begin(client, method, path, headers=None, length=None):
    """A connection on which the request's headers have been sent, and none of its body."""
    url = urlsplit(client.url)
    connection = HTTPConnection(url.hostname, url.port, timeout=90)
    connection.putrequest(method, url.path + path)
    for name, value in (
        client.headers | (headers or {}) | ({"Content-Length": length} if length else {})
    ).items():
        connection.putheader(name, value)
    connection.endheaders()
    return connection
