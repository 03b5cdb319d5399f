package commands

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/yakgate/yakgate/agent/internal/host"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Check finds the wrong settings that New lets pass, and that would otherwise fail the first job to use them. Call it
// before a reload. New leaves them alone so that an agent still starts, and can be sent a job that repairs them.
//
// Check reads the files that the settings name. It does not require a program or a folder to exist, because a job
// may yet install it.
func (c Config) Check() error {
	if err := cmp.Or(c.Sites.Validate(), c.SSL.Validate()); err != nil {
		return err
	}
	programs := map[string][]string{"ssl.dns_hook": {c.SSL.DNSHook}}
	for name, s := range c.Services {
		for key, argv := range map[string][]string{"test": s.Test, "reload": s.Reload, "start": s.Start, "stop": s.Stop, "status": s.Status} {
			programs["services."+name+"."+key] = argv
		}
	}
	for name, folder := range c.Folders {
		programs["folders."+name+".check"] = folder.Check
		programs["folders."+name+".reload"] = folder.Reload
	}
	for name, store := range c.Datastores {
		programs["datastores."+name+".program"] = store.Program
	}
	for _, key := range slices.Sorted(maps.Keys(programs)) {
		if argv := programs[key]; len(argv) > 0 {
			if err := process.CheckScript(argv[0], "/"); err != nil {
				return fault.Field(key, "%s", fault.From(err).Message)
			}
		}
	}
	return nil
}

// Warnings describes the programs, files and folders that services and scripts_dir name, and that do not exist. They
// are no reason to refuse the settings, because a job may yet install them.
func (c Config) Warnings() []string {
	paths := map[string]string{"scripts_dir": c.ScriptsDir}
	for name, s := range c.Services {
		paths["services."+name+".binary"] = s.Binary
		paths["services."+name+".config_file"] = s.ConfigFile
	}
	var warnings []string
	for _, key := range slices.Sorted(maps.Keys(paths)) {
		switch info, err := os.Stat(paths[key]); {
		case paths[key] == "":
		case errors.Is(err, fs.ErrNotExist):
			warnings = append(warnings, key+": "+paths[key]+" does not exist; create it, or correct the setting")
		case err == nil && key == "scripts_dir" && !info.IsDir():
			warnings = append(warnings, key+": "+paths[key]+" is not a folder; name the folder that holds the scripts")
		}
	}
	return warnings
}

// CheckCapabilities refuses a name in an agent's AllowCapabilities that the host from New can never report.
func CheckCapabilities(names []string) error {
	for _, name := range names {
		if err := host.CheckCapability(name); err != nil {
			return err
		}
	}
	return nil
}
