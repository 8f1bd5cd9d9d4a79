from tests.support.tools import need, run

SECURED = """
web:
  tls: {cert_file: cert.pem, key_file: key.pem}
  basic_auth: {username: admin, password_file: password}
  bearer_token_file: token
"""


def make_secrets(directory):
    """The files that SECURED names. Returns the certificate's."""
    need("openssl")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    names = "-subj", "/CN=elephantd", "-addext", "subjectAltName=IP:127.0.0.1"
    run(*command.split(), *names, "-keyout", "key.pem", "-out", "cert.pem", cwd=directory)
    (directory / "password").write_text("pass word\n")
    (directory / "token").write_text("token\r\n")
    return directory / "cert.pem"
