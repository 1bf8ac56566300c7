# packaging/build lays the files out under root/, and runs nfpm beside it.
name: fedgate
arch: ${GOARCH}
version: ${VERSION}
section: net
maintainer: The fedgate maintainers
description: |
  NFSv4 namespace server
  Exports directories and junctions, and refers clients to the file servers
  that hold the data. Implements FedFS (RFC 7532, 7533) and RFC 6641.
contents:
  - { src: root/usr/bin/fedgate, dst: /usr/bin/fedgate }
  - { src: /usr/bin/fedgate, dst: /sbin/mount.fedgate, type: symlink, packager: deb }
  - { src: /usr/bin/fedgate, dst: /usr/sbin/mount.fedgate, type: symlink, packager: rpm }
  - { src: root/usr/lib/systemd/system/*, dst: /usr/lib/systemd/system/ }
  - { src: root/usr/lib/sysusers.d/*, dst: /usr/lib/sysusers.d/ }
  - { src: root/usr/share/man/man8/*, dst: /usr/share/man/man8/ }
  - { src: root/usr/share/bash-completion/completions/*, dst: /usr/share/bash-completion/completions/ }
  - { src: root/usr/share/fish/vendor_completions.d/*, dst: /usr/share/fish/vendor_completions.d/ }
  - { src: root/usr/share/zsh/site-functions/*, dst: /usr/share/zsh/site-functions/, packager: rpm }
  - { src: root/usr/share/zsh/site-functions/*, dst: /usr/share/zsh/vendor-completions/, packager: deb }
  - { src: root/usr/share/fedgate, dst: /usr/share/fedgate, type: tree }
  - { src: root/usr/share/doc/fedgate, dst: /usr/share/doc/fedgate, type: tree }
  - { src: root/etc/fedgate/fedgate.toml, dst: /etc/fedgate/fedgate.toml, type: config|noreplace }
  - { src: root/etc/auto.fedgate, dst: /etc/auto.fedgate, type: config|noreplace }
scripts:
  postinstall: scripts/postinstall
  preremove: scripts/preremove
