package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/internal/cli/agentcmd"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator/servecmd"
)

var update = flag.Bool("update", false, "rewrite the generated parts of the docs")

const generatedFrom = "<!-- The rest is written by \"go test ./cmd/yakgate -run Docs -update\". -->\n"

func TestDocsListEveryCommandAndSetting(t *testing.T) {
	var reference, settings strings.Builder
	describeCommand(&reference, program())
	describeCommand(&reference, agentcmd.Program())
	describeSettings(&settings, program(), "serve", servecmd.Prefix)
	describeSettings(&settings, agentcmd.Program(), "run", agentcmd.Prefix)
	settings.WriteString("\n## The agent's commands\n\nThese keys are in the agent's file only. A dot stands for nesting.\n\n| key | value |\n|---|---|\n")
	describeKeys(&settings, "", reflect.TypeFor[commands.Config]())

	for path, want := range map[string]string{"../../docs/cli.md": reference.String(), "../../docs/setup/configuration.md": settings.String()} {
		page, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		prose, got, _ := strings.Cut(string(page), generatedFrom)
		if *update {
			if err := os.WriteFile(path, []byte(prose+generatedFrom+want), 0o644); err != nil {
				t.Fatal(err)
			}
		} else if got != want {
			t.Errorf("%s is out of date; run go test ./cmd/yakgate -run Docs -update", path)
		}
	}
}

func describeCommand(out *strings.Builder, cmd *cobra.Command) {
	if cmd.Name() == "completion" {
		return
	}
	if !cmd.HasParent() {
		fmt.Fprintf(out, "\n## %s\n", cmd.Name())
	}
	for _, child := range cmd.Commands() {
		describeCommand(out, child)
	}
	if cmd.HasSubCommands() {
		return
	}
	fmt.Fprintf(out, "\n### `%s %s`\n\n%s.\n", cmd.Parent().CommandPath(), cmd.Use, cmd.Short)
	if cmd.Flag(config.FileFlag) != nil {
		out.WriteString("Its settings are in [configuration](setup/configuration.md).\n")
	}
	heading := "\n| flag | meaning | default |\n|---|---|---|\n"
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Name != "profile" && f.Name != "tenant" && f.Name != "json" && !isSetting(cmd, f) {
			spelling, meaning, fallback := describeFlag(f)
			fmt.Fprintf(out, "%s| `%s` | %s | %s |\n", heading, spelling, meaning, fallback)
			heading = ""
		}
	})
}

func isSetting(cmd *cobra.Command, f *pflag.Flag) bool {
	if cmd.Flag(config.FileFlag) == nil {
		return false
	}
	return cmd.Root().Name() == "yak-agent" || servecmd.Serve().Flag(f.Name) != nil
}

func describeSettings(out *strings.Builder, root *cobra.Command, name, prefix string) {
	cmd, _, _ := root.Find([]string{name})
	fmt.Fprintf(out, "\n## `%s`\n\n| flag | variable | meaning | default |\n|---|---|---|---|\n", cmd.CommandPath())
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		spelling, meaning, fallback := describeFlag(f)
		fmt.Fprintf(out, "| `%s` | `%s` | %s | %s |\n", spelling, config.Variable(prefix, f.Name), meaning, fallback)
	})
}

func describeFlag(f *pflag.Flag) (spelling, meaning, fallback string) {
	value, meaning := pflag.UnquoteUsage(f)
	if value == "duration" {
		value = "DURATION"
	}
	if kind := f.Value.Type(); kind == "list" || kind == "stringArray" {
		value += "..."
	}
	spelling = strings.TrimSpace("--" + f.Name + " " + strings.ReplaceAll(value, "|", `\|`))
	if f.Shorthand != "" {
		spelling = "-" + f.Shorthand + ", " + spelling
	}
	meaning, fallback, _ = strings.Cut(meaning, " (default ")
	if !slices.Contains([]string{"", "0", "false", "[]"}, f.DefValue) {
		return spelling, meaning, "`" + f.DefValue + "`"
	}
	return spelling, meaning, strings.TrimSuffix(fallback, ")")
}

func describeKeys(out *strings.Builder, key string, t reflect.Type) {
	switch t.Kind() {
	case reflect.Struct:
		for field := range t.Fields() {
			if name, options, _ := strings.Cut(field.Tag.Get("yaml"), ","); name != "-" && name+options != "" {
				describeKeys(out, strings.Trim(key+"."+name, "."), field.Type)
			}
		}
	case reflect.Map:
		describeKeys(out, key+".NAME", t.Elem())
	case reflect.Pointer:
		describeKeys(out, key, t.Elem())
	default:
		value := cmp.Or(map[reflect.Kind]string{reflect.String: "text", reflect.Bool: "true or false", reflect.Slice: "list"}[t.Kind()], "number")
		if t == reflect.TypeFor[time.Duration]() {
			value = "duration"
		}
		fmt.Fprintf(out, "| `%s` | %s |\n", key, value)
	}
}
