version: "2"

run:
  timeout: 20m
  build-tags: [compat, record]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
  settings:
    depguard:
      rules:
        # Imports point down the layers of docs/internals/architecture.md. Each rule forbids one
        # layer to all that lie below it.
        gateway:
          files: ["**/internal/{api,observe,manage,referral,client,failure,namespace,nfs,fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/{nfs4,adminrpc,resolver,cache}/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/gateway }]
        api:
          files: ["**/internal/{observe,manage,referral,client,failure,namespace,nfs,fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/{nfs4,adminrpc,resolver,cache}/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/internal/api }]
        observe:
          files: ["**/internal/{manage,referral,client,failure,namespace,nfs,fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/{nfs4,adminrpc,resolver,cache}/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/internal/observe }]
        manage:
          files: ["**/internal/{referral,client,failure,namespace,nfs,fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/{nfs4,adminrpc,resolver,cache}/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/internal/manage }]
        referral:
          files: ["**/internal/{client,failure,namespace,nfs,fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/{nfs4,adminrpc,resolver,cache}/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/internal/referral }]
        client:
          files: ["**/internal/{failure,namespace,nfs,fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/{nfs4,adminrpc,resolver,cache}/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/internal/client }]
        failure:
          files: ["**/internal/{namespace,nfs,fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/{nfs4,adminrpc,resolver,cache}/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/internal/failure }]
        namespace:
          files: ["**/internal/{nfs,fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/{nfs4,adminrpc,resolver,cache}/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/internal/namespace }]
        protocols:
          files: ["**/internal/{nfs,fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/cache/**", "!$test"]
          deny:
            - { pkg: github.com/fedgate/fedgate/nfs4 }
            - { pkg: github.com/fedgate/fedgate/adminrpc }
            - { pkg: github.com/fedgate/fedgate/resolver }
        nfs:
          files: ["**/internal/{fedfs,pathname,mountopt,rpc,textfile,version}/**", "${config-path}/cache/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/internal/nfs/ }]
        values:
          files: ["**/internal/{rpc,textfile,version}/**", "${config-path}/cache/**", "!$test"]
          deny:
            - { pkg: github.com/fedgate/fedgate/internal/fedfs }
            - { pkg: github.com/fedgate/fedgate/internal/pathname }
            - { pkg: github.com/fedgate/fedgate/internal/mountopt }
        rpc:
          files: ["**/internal/{textfile,version}/**", "${config-path}/cache/**", "!$test"]
          deny: [{ pkg: github.com/fedgate/fedgate/internal/rpc }]
        messages:
          files: ["**/internal/{manage,referral}/**", "!$test"]
          deny:
            - { pkg: net/http, desc: operations know neither HTTP nor RPC }
            - { pkg: github.com/fedgate/fedgate/adminrpc, desc: operations know neither HTTP nor RPC }
        ldap:
          files: ["!**/resolver/**", "!**/bench/internal/**", "!**/internal/lab/**", "!$test"]
          deny:
            - { pkg: github.com/go-ldap, desc: LDAP stays inside resolver }
            - { pkg: github.com/go-asn1-ber, desc: LDAP stays inside resolver }
        kerberos:
          files: ["!**/internal/rpc/gss/**", "!$test"]
          deny:
            - { pkg: github.com/jcmturner, desc: Kerberos stays inside internal/rpc/gss }
        stores:
          files: ["!**/internal/namespace/store/**", "!**/internal/lab/**", "!$test"]
          deny:
            - { pkg: go.etcd.io, desc: bbolt and etcd stay inside internal/namespace/store }
        independent-codecs:
          files: ["!**/bench/**", "!**/internal/lab/**", "!$test"]
          deny:
            - { pkg: github.com/willscott/go-nfs-client, desc: it allocates whatever length a peer claims }
            - { pkg: github.com/rasky/go-xdr, desc: it allocates whatever length a peer claims }
            - { pkg: github.com/buildbarn/go-xdr, desc: it checks our codec and so must not be part of it }
        lab:
          files: ["!**/bench/**", "!**/internal/lab/**", "!$test"]
          deny:
            - { pkg: github.com/fedgate/fedgate/internal/lab, desc: it is for tests }
    misspell:
      ignore-rules: [exportfs]
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: blank-imports
        - name: context-as-argument
          arguments: [{ allow-types-before: "*testing.T,testing.TB" }]
        - name: context-keys-type
        - name: dot-imports
        - name: error-naming
        - name: error-return
        - name: errorf
        - name: exported
          arguments: [disable-stuttering-check]
        - name: increment-decrement
        - name: indent-error-flow
        - name: package-comments
        - name: range
        - name: receiver-naming
        - name: superfluous-else
        - name: unreachable-code
        - name: var-declaration
        - name: var-naming
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes: [github.com/fedgate/fedgate]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
