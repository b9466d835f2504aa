"""Puts the probes, the metrics, the page and the API together, behind optional authentication."""

from flask import Flask, Response, request

from delagd.daemon.status import Status
from delagd.web import api, pages
from delagd.web.auth import PasswordChecker
from delagd.web.metrics import MetricsPage

_PROBES = ("/-/healthy", "/-/ready")


def create_app(status: Status) -> Flask:
    app = Flask("delagd", static_folder=None)
    metrics, passwords = MetricsPage(status), PasswordChecker()

    @app.before_request
    def authenticate() -> Response | None:
        users, given = status.settings.web.basic_auth_users, request.authorization
        if not users or request.path in _PROBES:
            return None
        if given and given.type == "basic" and passwords.accepts(users, given.username or "", given.password or ""):
            return None
        challenge = {"WWW-Authenticate": 'Basic realm="delagd", charset="UTF-8"'}
        return Response("A user name and password are needed.\n", 401, challenge, mimetype="text/plain")

    # Neither looks at the cluster or at a run: a sidecar's readiness counts towards its whole Pod's.
    for probe in _PROBES:
        app.add_url_rule(probe, probe, lambda: Response("OK\n", mimetype="text/plain"))
    app.add_url_rule("/metrics", "metrics", lambda: metrics.respond(request))
    app.register_blueprint(pages.blueprint(status))
    app.register_blueprint(api.blueprint(status))
    return app
