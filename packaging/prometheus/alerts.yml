# Alert rules for Prometheus. List this file under rule_files, and name the scrape job "fedgate".
groups:
  - name: fedgate
    rules:
      - alert: FedgateGatewayDown
        expr: up{job="fedgate"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The gateway {{ $labels.instance }} does not answer"
          description: "Run `systemctl status fedgate` there."
      - alert: FedgateJunctionsUnreachable
        expr: fedgate_junctions_unreachable > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} junctions are unreachable, as {{ $labels.instance }} sees it"
          description: "`fedgate find --unreachable` lists them."
      - alert: FedgateEmptyReferrals
        expr: increase(fedgate_referrals_empty_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} had no location to give to a client"
          description: "The gateway's log names the junctions."
      - alert: FedgateFileServerDown
        expr: fedgate_target_up == 0 unless fedgate_target_drained == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The file server {{ $labels.server }} is down, as {{ $labels.instance }} sees it"
          description: "`fedgate servers` says why."
      - alert: FedgateNSDBDown
        expr: fedgate_nsdb_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The NSDB {{ $labels.nsdb }} failed the latest request of {{ $labels.instance }}"
          description: "`fedgate nsdb ls --check` asks it again."
      - alert: FedgateNSDBCertificateExpires
        expr: fedgate_nsdb_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "A certificate of the NSDB {{ $labels.nsdb }} expires within 30 days"
          description: "Renew it."
      - alert: FedgateCertificateExpires
        expr: fedgate_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 30 days"
          description: "Replace the files that tls-cert and tls-key name."
      - alert: FedgateKeytabTrouble
        expr: fedgate_keytab_readable == 0 or fedgate_keytab_lacks_key == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The keytab of {{ $labels.instance }} cannot be read, or lacks a key of {{ $labels.service }}"
          description: "`fedgate status` there gives the remedy."
      - alert: FedgateStoreTrouble
        expr: fedgate_store_troubles > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has trouble with its store or its backups"
          description: "`fedgate status` there gives the remedy."
      - alert: FedgateGroupTrouble
        expr: fedgate_group_current == 0 or fedgate_group_copy_ok == 0 or fedgate_group_disputes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The namespace or the local copy of {{ $labels.instance }} may be out of date"
          description: "`fedgate status` there says why."
