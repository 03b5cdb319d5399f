package service

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/process"
)

func (s *Service) hasTest() bool {
	return len(s.settings.Test) > 0 || s.kind.test != nil && s.binary != ""
}

// Test runs the service's own test of its configuration, if it has one. The
// error's detail "output" is what the test printed.
func (s *Service) Test(ctx context.Context) error {
	_, err := s.test(ctx)
	return err
}

// test is Test, and also returns the warnings of a test that has passed in spite of its exit code.
func (s *Service) test(ctx context.Context) (warnings string, err error) {
	if !s.hasTest() {
		return "", nil
	}
	failure := "the configuration of " + s.name + " fails its test, and was not loaded"
	if len(s.settings.Test) > 0 {
		return "", s.runTool(ctx, failure, s.settings.Test)
	}
	argv := s.kind.test(s.binary, s.configFile)
	switch s.name {
	case Nginx:
		argv = withHardFileLimit(argv)
	case MySQL:
		return "", s.testMySQL(ctx, failure, argv)
	case OLS:
		return testOLS(ctx, failure, argv)
	case Docker:
		return "", s.testDocker(ctx, failure, argv)
	}
	return "", s.runTool(ctx, failure, argv)
}

// testOLS allows for OpenLiteSpeed's exit codes: 1 if it has logged only warnings, and 2 if it has logged an error.
// It also exits with 1 if it gives up before it has read the whole configuration.
func testOLS(ctx context.Context, failure string, argv []string) (warnings string, err error) {
	output, exitCode, err := process.Output(ctx, argv, ServiceOutputBytes)
	switch {
	case err != nil || exitCode == 0:
		return "", err
	case exitCode == 1 && strings.Contains(output, "[WARN]") && !strings.Contains(output, "[ERROR]"):
		return output, nil
	}
	return "", failed(failure, exitCode, output)
}

func (s *Service) testDocker(ctx context.Context, failure string, argv []string) error {
	err := s.runTool(ctx, failure, argv)
	if err == nil || !strings.Contains(err.Error(), "unknown flag: --validate") {
		return err
	}
	// Docker before version 23 has no test of its own.
	if text, _ := os.ReadFile(s.configFile); len(bytes.TrimSpace(text)) > 0 && !json.Valid(text) {
		return failed(failure, 1, s.configFile+" is not JSON")
	}
	return nil
}

// testMySQL is given the server's command line, with only its configuration file.
func (s *Service) testMySQL(ctx context.Context, failure string, server []string) error {
	version, _, err := process.Output(ctx, []string{s.binary, "--no-defaults", "--version"}, ServiceOutputBytes)
	if err != nil {
		return err
	}
	// Oracle's server ignores an unknown option when it prints its help.
	check := []string{"--validate-config"}
	if !hasValidateConfig(version) {
		check = []string{"--help", "--verbose"}
	}
	// Discard the help text, which would bury the error messages.
	argv := slices.Concat([]string{"/bin/sh", "-c", `exec "$@" >/dev/null`, "sh"}, server, check)
	output, exitCode, err := process.Output(ctx, argv, ServiceOutputBytes)
	switch {
	case err != nil:
		return err
	// With --help, a bad value for a storage engine's option leaves the exit code at 0.
	case exitCode == 0 && !strings.Contains(output, "Parsing options for plugin"):
		return s.checkMySQLValues(ctx, failure, server)
	case strings.Contains(output, "unknown variable"):
		// The test does not load what INSTALL PLUGIN or INSTALL COMPONENT has added.
		output += "\n(If the option is right, and belongs to a plugin or component, write loose- before its name.)"
	}
	return failed(failure, exitCode, output)
}

var mysqlVersion = regexp.MustCompile(` Ver ([0-9]{1,4})\.([0-9]{1,4})\.([0-9]{1,4})`)

// hasValidateConfig reads what mysqld --version prints. Oracle added the option in 8.0.16.
func hasValidateConfig(version string) bool {
	match := mysqlVersion.FindStringSubmatch(version)
	if match == nil || strings.Contains(version, "MariaDB") {
		return false
	}
	numbers := make([]int, 3)
	for i := range numbers {
		numbers[i], _ = strconv.Atoi(match[i+1]) // the pattern allows only digits
	}
	return slices.Compare(numbers, []int{8, 0, 16}) >= 0
}
