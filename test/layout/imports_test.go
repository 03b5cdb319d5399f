package layout

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// rows orders the packages: one may import only those on lower rows. An entry that ends
// in "/..." is a package together with those below it, which may import each other. A
// package belongs to the longest entry that matches it.
var rows = [][]string{
	// Programs.
	{"cmd/yakgate", "cmd/yak-agent"},
	{"internal/cli/..."},
	// Wiring.
	{"gateway/maintenance"},
	{"gateway", "gateway/storedtest"},
	{"gateway/internal/rekeyrules"},
	// Edges.
	{
		"api/server/...", "gateway/internal/agentconn", "gateway/internal/console/...", "gateway/internal/webhook",
		"gateway/internal/adapters/bee/...", "gateway/internal/adapters/loongcollector/...",
		"gateway/internal/adapters/opamp/...", "gateway/internal/adapters/replicante/...",
	},
	{"gateway/internal/listen", "gateway/internal/integrity", "gateway/internal/datadir", "gateway/internal/expiry"},
	{"gateway/internal/installline"},
	// Rules that span jobs or agents.
	{
		"enrollment/issuer/...", "enrollment/rotation", "jobs/batch", "jobs/query/...", "jobs/certrenew",
		"jobs/attention", "internal/rollout/...", "gateway/internal/backup",
	},
	{"jobs/engine/..."},
	{"jobs/lifecycle"},
	{"internal/fleet/..."},
	{"internal/access", "internal/audit/seal"},
	{"signing/receipt"},
	{"internal/audit/...", "internal/cluster"},
	{"internal/store/...", "signing/keyring"},
	// Libraries that users link into their own programs. They are below the store and the
	// gateway's keys, so they cannot link either.
	{"agent/commands/update", "agent/install"},
	{"agent", "agent/commands", "api/client"},
	{"agent/internal/..."},
	{"agent/commands/commandtest"},
	{"agent/command", "enrollment"},
	{"signing/frames", "docs", "deploy"},
	{"signing", "jobs", "commandspec"},
	{"internal/base/..."},
	{"proto/yakgate/api/v1"},
	{"proto/yakpanel/agent/v1"},
}

// entryOf finds the longest entry of the table that matches a package.
func entryOf(name string) (entry string, row int) {
	for i, entries := range rows {
		for _, candidate := range entries {
			root, family := strings.CutSuffix(candidate, "/...")
			if (name == root || family && within(name, root)) && len(root) > len(strings.TrimSuffix(entry, "/...")) {
				entry, row = candidate, i
			}
		}
	}
	return entry, row
}

func checkImport(name, imported string) error {
	from, fromRow := entryOf(name)
	to, toRow := entryOf(imported)
	switch {
	case to == "":
		return fmt.Errorf("%s imports %s, which is for tests or has no row", name, imported)
	case from != to && toRow <= fromRow:
		return fmt.Errorf("%s imports %s, which is not on a lower row", name, imported)
	}
	return nil
}

func TestImportsPointDown(t *testing.T) {
	packages := parseModule(t)
	for name, files := range packages {
		if entry, _ := entryOf(name); entry == "" {
			t.Errorf("%s has no row; add it to the table in this file", name)
			continue
		}
		for _, file := range files {
			for _, imported := range imports(file) {
				if err := checkImport(name, imported); err != nil {
					t.Error(err)
				}
			}
		}
	}
	for _, entry := range slices.Concat(rows...) {
		if !strings.HasSuffix(entry, "/...") && packages[entry] == nil {
			t.Errorf("the table lists %s, which does not exist", entry)
		}
	}
}

func TestTheTableNamesEachPublicPackageExactly(t *testing.T) {
	for _, name := range Public {
		if entry, _ := entryOf(name); entry != name {
			t.Errorf("%s is public, and the table has it only as %q", name, entry)
		}
	}
}

func TestTheRuleTellsGoodImportsFromBad(t *testing.T) {
	for _, c := range []struct {
		name, imported string
		allowed        bool
	}{
		{"jobs/engine", "internal/store", true},
		{"internal/store", "jobs/engine", false},
		{"api/server", "gateway/internal/agentconn", false},
		{"gateway/internal/adapters/bee", "gateway/internal/adapters/opamp", false},
		{"internal/store/boltstore", "internal/store/storetest", true},
		{"jobs/lifecycle", "jobs/engine", false},
		{"jobs", "jobs/lifecycle", false},
		{"internal/cli", "agent", true},
		{"api/client", "signing", true},
		{"api/client", "api/server", false},
		{"api/client", "internal/audit", false},
		{"agent/internal/journal", "signing", true},
		{"agent/internal/journal", "signing/keyring", false},
		{"agent", "internal/store/boltstore", false},
		{"agent", "internal/audit", false},
		{"jobs/engine", "test/testbed", false},
		{"signing/unlisted", "signing/unlisted/too", false},
	} {
		if err := checkImport(c.name, c.imported); (err == nil) != c.allowed {
			t.Errorf("%s importing %s: allowed should be %v, and the rule says %v", c.name, c.imported, c.allowed, err)
		}
	}
}
