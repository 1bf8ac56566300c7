NFPM_VERSION := 2.48.0
NFPM := build/tools/nfpm-$(NFPM_VERSION)/nfpm
DIST ?= build/dist

.PHONY: package

package: $(NFPM)
	packaging/build $(NFPM) $(DIST)

$(NFPM):
	GOARCH= CGO_ENABLED=0 GOBIN="$(CURDIR)/$(@D)" go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v$(NFPM_VERSION)
