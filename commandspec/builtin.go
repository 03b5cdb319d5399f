package commandspec

import (
	"embed"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// The types of the general built-in commands.
const (
	Ping           = "PING"
	Shell          = "SHELL"
	ScriptRun      = "SCRIPT_RUN"
	ServiceReload  = "SERVICE_RELOAD"
	ServiceStart   = "SERVICE_START"
	ServiceStop    = "SERVICE_STOP"
	ServiceRestart = "SERVICE_RESTART"
	DockerDeploy   = "DOCKER_DEPLOY"
)

// Each schemas/TYPE.json defines one built-in command. Its keywords "description", "x-read-only", "x-convergent" and
// "x-capabilities" fill the Spec.
//
//go:embed schemas/*.json
var schemaFiles embed.FS

var builtins = sync.OnceValue(func() map[string]Spec {
	specs, err := readBuiltins()
	if err != nil {
		panic(err) // The files are part of the binary, and a test reads them all.
	}
	return specs
})

func readBuiltins() (map[string]Spec, error) {
	files, err := schemaFiles.ReadDir("schemas")
	if err != nil {
		return nil, err
	}
	specs := map[string]Spec{}
	for _, file := range files {
		text, err := schemaFiles.ReadFile("schemas/" + file.Name())
		if err != nil {
			return nil, err
		}
		var head struct {
			Description  string   `json:"description"`
			ReadOnly     bool     `json:"x-read-only"`
			Convergent   bool     `json:"x-convergent"`
			Capabilities []string `json:"x-capabilities"`
		}
		if err := json.Unmarshal(text, &head); err != nil {
			return nil, fmt.Errorf("%s: %w", file.Name(), err)
		}
		name := strings.TrimSuffix(file.Name(), ".json")
		specs[name] = Spec{
			Type: name, Description: head.Description, Schema: string(text),
			ReadOnly: head.ReadOnly, Convergent: head.Convergent, Capabilities: head.Capabilities,
		}
	}
	return specs, nil
}

// Builtin returns the spec of a built-in command.
func Builtin(commandType string) (Spec, bool) {
	s, ok := builtins()[commandType]
	s.Capabilities = slices.Clone(s.Capabilities)
	return s, ok
}

// MustBuiltin is Builtin for one of this package's constants.
func MustBuiltin(commandType string) Spec {
	s, ok := Builtin(commandType)
	if !ok {
		panic("commandspec: no built-in command " + commandType)
	}
	return s
}

// Builtins lists the built-in commands, sorted by type.
func Builtins() []Spec {
	var specs []Spec
	for _, name := range slices.Sorted(maps.Keys(builtins())) {
		specs = append(specs, MustBuiltin(name))
	}
	return specs
}

// checkBuiltin applies the rules that a schema cannot express, or for which a schema would give a poor message.
func checkBuiltin(commandType string, args []byte) (err error) {
	switch commandType {
	case Shell:
		err = checkAs(args, ShellArgs.check)
	case ScriptRun:
		err = checkAs(args, ScriptRunArgs.check)
	case ServiceReload, ServiceStart, ServiceStop, ServiceRestart:
		err = checkAs(args, ServiceArgs.check)
	case ConfigApply:
		err = checkAs(args, ConfigApplyArgs.check)
	case ConfigRead:
		err = checkAs(args, ConfigReadArgs.check)
	case Query:
		err = checkAs(args, QueryArgs.check)
	case DockerDeploy:
		err = checkAs(args, DockerDeployArgs.check)
	case SiteCreate:
		_, err = ParseSiteCreate(args)
	case SiteDelete:
		_, err = ParseSiteDelete(args)
	case SSLIssue:
		_, err = ParseSSLIssue(args)
	case SSLApply:
		_, err = ParseSSLApply(args)
	}
	return err
}

func checkAs[A any](raw []byte, check func(A) error) error {
	args, err := unmarshalArgs[A](raw)
	if err != nil {
		return err
	}
	return check(args)
}

func unmarshalArgs[A any](raw []byte) (args A, err error) {
	if err := json.Unmarshal(raw, &args); err != nil {
		return args, fault.Field("args", "%w", err)
	}
	return args, nil
}
