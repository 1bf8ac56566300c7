# docs/internals/testing.md describes these targets.

BINARY := build/fedgate
LINT_VERSION := 2.12.2
# The longest come first, so that the others run beside them.
PKGS ?= ./internal/e2e/manual ./internal/e2e/client ./internal/e2e/referral ./internal/e2e/... ./...
# More packages than processors run at once, since end-to-end tests spend much of their time waiting.
JOBS ?= $(shell echo $$(($$(getconf _NPROCESSORS_ONLN) + 1)))
FUZZTIME ?= 30s

# The race detector needs cgo, which Go turns off where there is no C compiler.
RACE ?= $(if $(filter 1,$(shell go env CGO_ENABLED)),-race)

.PHONY: build run deps test compat record-release cross lint fuzz clean

build:
	CGO_ENABLED=0 go build -o $(BINARY) ./cmd/fedgate

run: build
	@examples/run $(BINARY)

deps:
	@.ci/install-packages

# The linter runs vet.
test: deps
	go test $(RACE) -p $(JOBS) -exec $(CURDIR)/.ci/run-test -vet=off -shuffle=on -timeout 30m $(TESTFLAGS) $(PKGS)
# The race detector allocates, and has sockets take other system calls, so these run once more without it.
	CGO_ENABLED=0 go test -count=1 -run 'NoAlloc|Allocate|Socket' ./nfs4 ./internal/rpc/oncrpc

# The tests that run released programs, which they build from git history, and those that mutate today's.
compat: deps
	go test -tags compat -vet=off -timeout 30m -run '^TestCompat' $(TESTFLAGS) ./internal/e2e/...

record-release: deps
	go test -tags record -timeout 30m -count=1 -run '^TestRecord$$' ./internal/e2e/compat -release '$(or $(RELEASE),$(error give RELEASE=COMMIT))'

# These only show that it builds, so nothing is optimised.
cross:
	CGO_ENABLED=0 GOOS=darwin go build -gcflags='all=-N -l -dwarf=false' -o $(BINARY)-darwin ./cmd/fedgate
	CGO_ENABLED=0 GOOS=freebsd go build -gcflags='all=-N -l -dwarf=false' -o $(BINARY)-freebsd ./cmd/fedgate

# A cache that checkouts share reports findings in files of the others, where it cannot read what excuses them.
lint:
	@linter=$$(.ci/find-linter $(LINT_VERSION)) || exit; \
	echo "$$linter run $(PKGS)"; \
	CGO_ENABLED=0 GOLANGCI_LINT_CACHE=$(CURDIR)/build/lint-cache "$$linter" run --allow-parallel-runners $(PKGS)

# go test fuzzes one target at a time. It lists a package's targets, then "ok PACKAGE".
fuzz:
	@listing=$$(go test -short -list '^Fuzz' $(PKGS)) || { echo "$$listing"; exit 1; }; \
	echo "$$listing" | \
	awk '/^Fuzz/ { names[n++] = $$1 } /^ok/ { for (i = 0; i < n; i++) print $$2, names[i]; n = 0 }' | \
	while read -r package name; do \
		echo "$$package $$name"; \
		go test -short -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 1x "$$package" || exit; \
	done

clean:
	rm -rf build

include $(wildcard bench/*.mk packaging/*.mk)
