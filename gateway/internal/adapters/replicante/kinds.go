package replicante

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/feature"
)

// scriptScope begins the kind of a script, as it does for Replicante's external actions.
const scriptScope = "external.agent.replicante.io/"

// serviceScope begins the kinds that control the datastore's service.
const serviceScope = "replicante.io/service."

// kind is an action that a server has.
type kind struct {
	Kind        string `json:"kind"`
	Description string `json:"description"`
	command     string
	// args makes the command's args from the caller's request.
	args func(origin) (any, error)
}

// kinds lists the server's actions, whether or not its agent allows their commands. If two have the same name, the
// first wins. So a datastore's own action can control a service that the agent does not know.
func (c *call) kinds() []kind {
	var all []kind
	d, noDatastore := c.datastore()
	for _, name := range d.GetActions() {
		all = append(all, kind{name, "An action of the datastore " + d.GetName(), commandspec.DatastoreAction, func(o origin) (any, error) {
			if feature.ActionArgsJSON.In(c.agent.GetFacts()) {
				return map[string]string{"datastore": d.GetName(), "action": name, "args_json": string(o.Args)}, nil
			}
			return map[string]any{"datastore": d.GetName(), "action": name, "args": o.Args}, nil
		}})
	}
	all = append(all, kind{"agent.replicante.io/test.ping", "Check that the agent answers", commandspec.Ping, func(o origin) (any, error) {
		_, err := object(o.Args)
		return struct{}{}, err
	}})
	for _, s := range []struct{ verb, description, command string }{
		{"start", "Start the datastore's service", commandspec.ServiceStart},
		{"stop", "Stop the datastore's service", commandspec.ServiceStop},
		{"restart", "Stop and start the datastore's service", commandspec.ServiceRestart},
	} {
		all = append(all, kind{serviceScope + s.verb, s.description, s.command, func(o origin) (any, error) {
			args, err := serviceArgs(o.Args)
			if _, named := args["service"]; err != nil || named {
				return args, err
			}
			if d.GetService() == "" {
				why := cmp.Or[error](noDatastore, fault.New(fault.NotFound, "set datastores.%s.service in the agent's configuration", d.GetName()))
				return nil, notAvailable(o.Kind, "no service is known: %v, or give one in args.service", why)
			}
			args["service"], err = json.Marshal(d.GetService())
			return args, err
		}})
	}
	// A graceful action is the plain one, unless the datastore has its own.
	for _, verb := range []string{"stop", "restart"} {
		graceful := all[slices.IndexFunc(all, func(k kind) bool { return k.Kind == serviceScope+verb })]
		graceful.Kind = serviceScope + "graceful." + verb
		graceful.Description = "The same as " + serviceScope + verb
		all = append(all, graceful)
	}
	for _, name := range c.agent.GetScripts() {
		all = append(all, kind{scriptScope + name, "Run the script " + name, commandspec.ScriptRun, func(o origin) (any, error) {
			input, err := marshal(map[string]any{"args": o.Args, "headers": o.Headers, "id": o.ID, "kind": o.Kind})
			return commandspec.ScriptRunArgs{Name: name, ProcessArgs: commandspec.ProcessArgs{Stdin: string(input) + "\n"}}, err
		}})
	}
	slices.SortStableFunc(all, func(a, b kind) int { return strings.Compare(a.Kind, b.Kind) })
	return slices.CompactFunc(all, func(a, b kind) bool { return a.Kind == b.Kind })
}

func object(args json.RawMessage) (map[string]json.RawMessage, error) {
	var fields map[string]json.RawMessage
	if json.Unmarshal(args, &fields) != nil {
		return nil, fault.Field("args", "must be an object or null")
	}
	if fields == nil {
		fields = map[string]json.RawMessage{}
	}
	return fields, nil
}

// serviceArgs picks a service command's args from an action's, which may be any object. A misspelt dry_run is
// refused, because ignoring it would stop a datastore that the caller meant to leave running.
func serviceArgs(args json.RawMessage) (map[string]json.RawMessage, error) {
	fields, err := object(args)
	for name := range fields {
		if name == "service" || name == "dry_run" {
			continue
		}
		if strings.EqualFold(strings.NewReplacer("_", "", "-", "").Replace(name), "dryrun") {
			return nil, fault.Field("args", `has %.20q; did you mean "dry_run"?`, name)
		}
		delete(fields, name)
	}
	return fields, err
}

func notAvailable(name, format string, args ...any) error {
	return refuse(http.StatusBadRequest, actionNotAvailable,
		fault.New(fault.NotFound, "actions of kind %.200q are not available: "+format, append([]any{name}, args...)...))
}

func (c *call) allows(k kind) bool { return slices.Contains(c.agent.GetAllowedCommands(), k.command) }

func (c *call) findKind(name string) (kind, error) {
	var names []string
	for _, k := range c.kinds() {
		names = append(names, k.Kind)
		if k.Kind != name {
			continue
		}
		if !c.allows(k) {
			return k, notAvailable(name, "%s is not on the allowlist of %s", k.command, c.agent.GetName())
		}
		return k, nil
	}
	return kind{}, notAvailable(name, "actions/available lists those of %s%s", c.agent.GetName(), fault.Suggest(name, names))
}

func (c *call) available(context.Context) (any, error) {
	return slices.DeleteFunc(c.kinds(), func(k kind) bool { return !c.allows(k) }), nil
}

func (c *call) actionsEnabled(context.Context) (any, error) {
	return map[string]bool{"actions": true}, nil
}
