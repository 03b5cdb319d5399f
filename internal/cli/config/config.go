// Package config fills a program's flags from its environment and a YAML file.
//
// A flag on the command line overrides a variable, and a variable overrides the file. A list is taken whole from
// one source. Every error names the flag, the variable or the line that caused it.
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
	// Environ has the form of os.Environ. An empty variable counts as unset.
	Environ []string
	// Unrelated names variables with the prefix that something else reads.
	Unrelated []string
	// Rest, if not nil, points to a struct with yaml tags. It receives the keys of
	// the file that are not flags.
	Rest any
	// OnlyRegularFile refuses a file such as a pipe, which would seem empty when it is read a second time.
	OnlyRegularFile bool
}

// Variable is the name of the environment variable for a flag.
func Variable(prefix, flag string) string {
	return prefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// Load sets the flags that were not given on the command line. It returns a warning for each variable that looks
// mistyped. Such a variable is not an error, because container platforms generate variables from the names of
// services.
func Load(flags *pflag.FlagSet, from Sources) (warnings []string, err error) {
	warnings, err = loadEnvironment(flags, from)
	if err != nil {
		return nil, err
	}
	file := flags.Lookup(FileFlag)
	if file == nil || file.Value.String() == "" {
		return warnings, nil
	}
	read := textfile.Read
	if from.OnlyRegularFile {
		read = textfile.ReadRegular
	}
	text, err := read(file.Value.String(), textfile.SettingsFileBytes)
	if err != nil {
		return nil, err
	}
	return warnings, loadYAML(flags, file.Value.String(), text, from.Rest)
}

func loadEnvironment(flags *pflag.FlagSet, from Sources) (warnings []string, err error) {
	names := settings(flags)
	for _, entry := range from.Environ {
		variable, value, _ := strings.Cut(entry, "=")
		suffix, hasPrefix := strings.CutPrefix(variable, from.Prefix)
		// An environment file saved on Windows leaves a CR on each value.
		value = strings.TrimSpace(value)
		if !hasPrefix || value == "" || slices.Contains(from.Unrelated, variable) {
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

// Normalize converts the name of a flag or a key to the form in which flags are declared: lower case, with dashes.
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
