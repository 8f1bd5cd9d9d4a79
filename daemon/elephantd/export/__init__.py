"""Results out: the Prometheus collector, HTTP and the web page."""
