package service

import (
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// checkMySQLValues finds some values that pass the server's own test, and would keep it from starting again. It leaves
// a stopped server alone: that has no clients to lose, and its unit may create the data folder at the first start.
func (s *Service) checkMySQLValues(ctx context.Context, failure string, server []string) error {
	if s.State(ctx) != Running {
		return nil
	}
	help, _, err := process.Output(ctx, slices.Concat(server, []string{"--help", "--verbose"}), MySQLHelpBytes)
	if err != nil {
		return err
	}
	if mistake := mySQLMistake(help); mistake != "" {
		return failed(failure, 1, mistake+"\n(If that is right, set services.mysql.test to a test of your own.)")
	}
	return nil
}

// dottedNumbers matches what can only be meant as an IPv4 address. The C library also takes shorter and octal forms.
var dottedNumbers = regexp.MustCompile(`^(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*)){3,}$`)

// mySQLMistake describes the first wrong value in the table that ends the server's help, or returns "".
func mySQLMistake(help string) string {
	_, table, _ := strings.Cut(help, "Variables (--variable-name=value)")
	values := map[string]string{}
	for line := range strings.Lines(table) {
		name, value, _ := strings.Cut(line, " ")
		values[name] = strings.TrimSpace(value)
	}
	if dir := values["datadir"]; filepath.IsAbs(dir) && !filepath.IsAbs(values["chroot"]) {
		if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
			return "the datadir " + dir + " does not exist"
		}
	}
	// A plugin may add an engine of any name, so only a slip in the name of a usual one is refused.
	engine, usual := values["default-storage-engine"], []string{"InnoDB", "MyISAM"}
	isUsual := slices.ContainsFunc(usual, func(name string) bool { return strings.EqualFold(name, engine) })
	if hint := fault.Suggest(engine, usual); hint != "" && !isUsual {
		return "default_storage_engine " + engine + " is not a storage engine" + hint
	}
	for address := range strings.SplitSeq(values["bind-address"], ",") {
		if _, err := netip.ParseAddr(address); err != nil && dottedNumbers.MatchString(address) && values["skip-networking"] != "TRUE" {
			return "the bind-address " + address + " is not an IP address"
		}
	}
	return ""
}
