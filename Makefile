LINT_VERSION := v2.15.0
LINT := .cache/golangci-lint-$(LINT_VERSION)/golangci-lint
MATRIX := 14.23.0-beta.17 18.4.0-beta.17

PACKAGES ?= ./...
FUZZTIME ?= 10s
DURATION ?= 1m
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.DEFAULT_GOAL := help
.PHONY: help demo test test-extras build dist lint bench chaos test-matrix fuzz servers

help: ## Show this list
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-12s %s\n", $$1, $$2 }' Makefile

demo: servers ## Watch the worker handle updates, dead writers and drift on private servers
	go run ./internal/demo

test: servers ## Run the tests on private servers (PACKAGES=./...)
	@scripts/test.sh $(PACKAGES)

test-extras: servers ## Run the tests that need Chromium, promtool or Node.js, installing those if missing
	@scripts/extras.sh
	@scripts/test-extras.sh $(PACKAGES)

build: ## Build cdcworker and repair into bin/
	go build -trimpath -o bin/ ./cmd/...

dist: ## Build release archives into dist/ (VERSION=v1.0.0 PLATFORMS=linux/amd64)
	@scripts/dist.sh "$(VERSION)" $(PLATFORMS)

lint: $(LINT) ## Run golangci-lint
	$(LINT) run $(PACKAGES)

bench: servers ## Measure throughput and latency (ARGS=...)
	go run ./bench $(ARGS)

chaos: servers ## Inject faults under load and check the guarantees (DURATION=1m SEED=n)
	go run ./internal/chaos -duration $(DURATION) $(if $(SEED),-seed $(SEED))

test-matrix: servers ## Run the tests on PostgreSQL 14 and 18, fetched with npm, and on the system's
	@scripts/test-matrix.sh "$(MATRIX)" $(PACKAGES)

fuzz: servers ## Run each fuzz target in turn (FUZZTIME=10s)
	@scripts/fuzz.sh $(FUZZTIME) $(PACKAGES)

servers: ## Find PostgreSQL and Redis, or install them with apt or brew
	@scripts/servers.sh

$(LINT):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
