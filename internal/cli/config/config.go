// Package config fills a program's flags from its environment and a YAML file.
//
// A flag on the command line beats a variable, which beats the file. A list is
// taken whole from one source. Every mistake is named with its place.
package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
)

// FileFlag is the flag that names the YAML file.
const FileFlag = "config"

// Sources says where settings come from, besides the command line.
type Sources struct {
	// Prefix begins the name of each variable: "YAKGATE_".
	Prefix string
	// Environ is as from os.Environ. An empty variable counts as unset.
	Environ []string
	// Unrelated names variables with the prefix that something else reads.
	Unrelated []string
	// Rest, if not nil, points to a struct with yaml tags. It receives the keys of
	// the file that are not flags.
	Rest any
}

// Variable is the name of the environment variable for a flag.
func Variable(prefix, flag string) string {
	return prefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// Load sets the flags that the command line left alone. The warnings are about
// variables that look mistyped. Those are not errors, because container
// platforms invent variables from the names of services.
func Load(flags *pflag.FlagSet, from Sources) (warnings []string, err error) {
	if warnings, err = loadEnvironment(flags, from); err != nil {
		return nil, err
	}
	file := flags.Lookup(FileFlag)
	if file == nil || file.Value.String() == "" {
		return warnings, nil
	}
	text, err := textfile.Read(file.Value.String(), textfile.SettingsFileBytes)
	if err != nil {
		return nil, err
	}
	return warnings, loadYAML(flags, file.Value.String(), text, from.Rest)
}

func loadEnvironment(flags *pflag.FlagSet, from Sources) (warnings []string, err error) {
	names := settings(flags)
	for _, entry := range from.Environ {
		variable, value, _ := strings.Cut(entry, "=")
		suffix, ours := strings.CutPrefix(variable, from.Prefix)
		// An environment file saved on Windows leaves a CR on each value.
		if value = strings.TrimSpace(value); !ours || value == "" || slices.Contains(from.Unrelated, variable) {
			continue
		}
		name := Normalize(suffix)
		switch {
		case !slices.Contains(names, name):
			if near := nearest(name, names); near != "" {
				warnings = append(warnings, fmt.Sprintf("%s is not a setting, and is ignored (did you mean %s?)", variable, Variable(from.Prefix, near)))
			}
		case !flags.Changed(name):
			if err := set(flags.Lookup(name), value); err != nil {
				return nil, fault.New(fault.InvalidArgs, "%s: %w", variable, err)
			}
		}
	}
	return warnings, nil
}

func nearest(typed string, known []string) string {
	hint := fault.Suggest(typed, known)
	for _, word := range known {
		if strings.Contains(hint, `"`+word+`"`) {
			return word
		}
	}
	return ""
}

// Normalize spells a flag or a key in the one way that flags are declared.
func Normalize(name string) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "_", "-")
}

func settings(flags *pflag.FlagSet) (names []string) {
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Name != "help" {
			names = append(names, f.Name)
		}
	})
	return names
}

func set(flag *pflag.Flag, value string) error {
	if flag.Value.Type() == "bool" {
		switch strings.ToLower(value) {
		case "yes", "on":
			value = "true"
		case "no", "off":
			value = "false"
		}
	}
	if err := flag.Value.Set(value); err != nil {
		return valueError(flag, value, err)
	}
	flag.Changed = true
	return nil
}
