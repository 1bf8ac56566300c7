# docs/reference/performance.md describes this target.

.PHONY: bench

bench: build
	@.ci/install-packages .ci/packages/guest.txt .ci/packages/ldap.txt bench/packages.txt
	go run ./bench/compare -fedgate $(BINARY) $(BENCHFLAGS)
