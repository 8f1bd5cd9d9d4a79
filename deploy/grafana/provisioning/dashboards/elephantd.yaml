apiVersion: 1
providers:
  - name: elephantd
    folder: elephantd
    type: file
    options:
      path: /etc/grafana/elephantd
