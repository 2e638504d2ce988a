# System packages that the tests run against.
TEST_PACKAGES = bsdutils nftables iprange ipset logrotate openssh-client python3 util-linux xz-utils zstd
TEST_SERVERS = fail2ban nginx-light openssh-server redis-server systemd systemd-journal-remote

GOLANGCI_LINT = bin/golangci-lint-$(GOLANGCI_LINT_VERSION)
GOLANGCI_LINT_VERSION = v2.15.0

.PHONY: api bench daemon-logs dist fuzz lint sizes soak test test-opensearch test-portable test-proxies test-release

# One package at a time, so that the kernel tests do not overlap.
test:
	@scripts/install-packages $(TEST_PACKAGES)
	@scripts/unpack-servers $(TEST_SERVERS)
	go test -p 1 $(TESTFLAGS) ./...

# Apart from the rest, because the server is large and slow to start.
test-opensearch:
	@scripts/install-packages nftables
	@scripts/install-conda opensearch 3.5.0
	go test $(TESTFLAGS) -tags opensearch -run OpenSearch ./examples/netban

# The bot guard behind nginx, Caddy and Traefik, with swarms and a browser, and the page in that browser.
test-proxies:
	@scripts/install-packages fontconfig-config fonts-dejavu-core nftables
	@scripts/unpack-servers caddy chromium-headless-shell nginx-light
	@scripts/install-conda traefik 3.7.1
	go test $(TESTFLAGS) -timeout=30m -tags proxies -run 'Proxies|Browser' ./examples/botguard ./internal/faults

# What is laid out byte by byte runs with 32-bit words, and all of it compiles big-endian.
test-portable:
	@scripts/install-packages nftables util-linux
	GOARCH=386 go test $(TESTFLAGS) ./blacknets ./botguard/kernel ./firewall/conntrack ./firewall/logins ./firewall/nftset \
		./internal/nfnl ./ipdb ./ipdb/blocklist/... ./ipdb/enforce ./patterns
	GOARCH=s390x go build ./...

# Installs the last commit the ways that users do.
test-release:
	@scripts/install-packages dpkg git logrotate nftables
	@scripts/unpack-servers systemd
	go mod download
	go test $(TESTFLAGS) -timeout=30m -tags release ./internal/release

# The long rounds of internal/faults and of Explain against the kernel, in about 20 minutes.
SOAKFLAGS = -kills 1000 -load 10m
soak:
	@scripts/install-packages nftables
	go test ./internal/faults -v -count=1 -timeout 1h -run 'Killed|Load' $(SOAKFLAGS)
	go test ./firewall -v -count=1 -run ExplainAgrees -probes 10000

# Races the programs against their peers, and rewrites the figures in docs/performance.md.
ROWS = .
SCALE = 1
bench:
	@scripts/install-packages iprange nftables python3 ripgrep time
	@scripts/unpack-servers fail2ban python3-pyinotify sshguard
	CGO_ENABLED=0 go build -o bin/bench/ ./examples/blocklistd ./examples/cidrmerge ./examples/netban ./examples/nftfw ./examples/nftjail ./examples/nftward ./internal/bench/logcounter ./internal/bench/plainmerge ./internal/bench/setwriter
	go test ./internal/bench -run '^$$' -bench '$(ROWS)' -benchtime 1x -timeout 1h -programs '$(CURDIR)/bin/bench' -scale $(SCALE) $(BENCHFLAGS)

# Records the shipped patterns' fixtures again. DAEMONS chooses some by name.
daemon-logs:
	scripts/record-daemon-logs bookworm $(DAEMONS)

# FUZZTIME for each target, and FUZZ to choose some by name.
fuzz:
	scripts/fuzz

lint: $(GOLANGCI_LINT)
	go build ./...
	go vet -tags opensearch,proxies,release ./...
	GOOS=darwin go vet ./...
	GOOS=windows go vet ./...
	$(GOLANGCI_LINT) run ./...

$(GOLANGCI_LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
	mv bin/golangci-lint $@

# Adds new exported names and flags to the record. It never removes one.
api:
	go test ./internal/apirecord -run TestAPI -extend

# Rewrites the links and sizes in docs/packages.md.
sizes:
	go test ./internal/apirecord -timeout 30m -run TestPackagesPage -measure

dist:
	@scripts/install-packages dpkg git
	rm -rf dist
	scripts/dist dist
