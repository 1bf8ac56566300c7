# docs/reference/bench.md describes this target.

.PHONY: bench

# The fedgate that today's is compared with.
BASELINE ?= build/release/fedgate-8b2995f

bench: build $(BASELINE)
	@.ci/install-packages $(addprefix .ci/packages/,etcd.txt guest.txt import.txt kerberos.txt ldap.txt) bench/packages.txt
	go run ./bench/compare -fedgate $(BINARY) -baseline $(BASELINE) $(BENCHFLAGS)

build/release/fedgate-%:
	source=$$(mktemp -d) && trap 'rm -r "$$source"' EXIT && git archive $* | tar -x -C "$$source" && \
	CGO_ENABLED=0 go build -C "$$source" -buildvcs=false -o $(CURDIR)/$@ ./cmd/fedgate
