# What the tests need and the system lacks is kept here, outside the checkout.
YAKGATE_TOOLS ?= $(HOME)/.cache/yakgate
export YAKGATE_TOOLS
export PATH := $(PATH):/usr/sbin:/sbin:$(YAKGATE_TOOLS)/bin:$(YAKGATE_TOOLS)/conda/bin
# Without paths in them, compiled packages serve every checkout.
export GOFLAGS := $(GOFLAGS) -trimpath

# Runs a command in each Go module that holds the project's own code.
modules := . $(patsubst %/go.mod,%,$(wildcard bench/go.mod))
each_module = set -e; for module in $(modules); do (cd $$module && $(1)); done
# The linter takes no -modfile, so it reads the old OpAMP client from a copy.
old_client := .cache/opampclient-old

.NOTPARALLEL:
.PHONY: help build generate test lint components matrix bench chaos soak fuzz package promise

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-11s %s\n", $$1, $$2 }' Makefile

build: ## Build yakgate and yak-agent into bin/
	CGO_ENABLED=0 go build -trimpath -o bin/ ./cmd/...

generate: ## Regenerate the code of the .proto files, the API's descriptions and docs/limits.md
	scripts/generate.sh

test: components lint ## Install what the tests need, then run every check and test
	$(call each_module,go test -race -timeout 45m ./...)
	YAKGATE_TEST_STORES=valkey,sentinel,moving,far go test -race -timeout 15m ./test/e2e -run '^TestJobs$$'

lint: ## Run the linters and buf breaking, and check that generated files and go.mod are current
	scripts/components.sh linters
	scripts/generate.sh --check
	scripts/compat.sh
	$(call each_module,go mod tidy -diff)
	$(call each_module,go vet ./...)
	rm -rf $(old_client) && mkdir -p $(old_client) && cp tools/opampclient/*.go $(old_client)
	cp tools/opampclient/old.mod $(old_client)/go.mod && cp tools/opampclient/old.sum $(old_client)/go.sum
	set -e; lint=$$(go -C tools/lint tool -n golangci-lint); \
		for module in $(modules) tools/opampclient tools/otel; do (cd $$module && "$$lint" run ./...); done; \
		cd $(old_client) && "$$lint" run --build-tags old ./...
	scripts/typescript.sh --lint docs/api.openapi.json .cache/typescript
	phpcs --standard=tools/phpcs.xml
	shellcheck scripts/testhost.sh scripts/typescript.sh test/testbed/testhost/boot.sh \
		deploy/package/adopt-settings.sh gateway/internal/installline/install.sh
	GOOS=darwin GOARCH=arm64 CGO_ENABLED=0 go build -o /dev/null ./cmd/yakgate
	GOOS=windows GOARCH=amd64 CGO_ENABLED=0 go build -o /dev/null ./cmd/yakgate

components: ## Install the servers and tools that the tests run against
	scripts/components.sh

matrix: components ## Run the end-to-end tests on Redis 8, Valkey, Sentinel and Cluster, also at a distance and while slots move
	YAKGATE_TEST_STORES=redis8,valkey,sentinel,cluster,moving,near,far go test -timeout 60m ./test/e2e ./test/cluster

bench: ## Measure throughput, latency and memory
	go -C bench run .

chaos: components ## Run the long fault-injection test
	go test ./test/chaos -run TestChaos -timeout 0 -v -args -long

soak: ## Run well-behaved callers beside one that misbehaves, for about 20 minutes
	go test ./test/soak -run TestSoak -timeout 0 -v -args -long

# A running gateway's coverage differs between two runs of one input, so minimizing an input would only waste time.
FUZZTIME ?= 10m
fuzz: ## Fuzz the API and each adapter, for FUZZTIME each
	set -e; for target in $$(go test ./test/malformed -list '^Fuzz' | grep '^Fuzz'); do \
		go test ./test/malformed -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 0; done

package: ## Build release binaries and packages into dist/
	scripts/package.sh

promise: components ## At a release, with VERSION=v1.2.3: record the API and stored data that must keep working
	scripts/compat.sh --release '$(VERSION)'
