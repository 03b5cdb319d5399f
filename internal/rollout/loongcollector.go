package rollout

import (
	"encoding/json"
	"slices"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// This file has the rules of the kinds Pipeline and Instance, which only LoongCollector takes.

// skippedNames are the names of the files that LoongCollector never loads as configurations.
var skippedNames = []string{"region_config", "readable_region_config"}

// firstCheckHint explains why a pipeline that the agent has received may stay at APPLYING.
const firstCheckHint = "the agent has the text, and reports no failure for one that fails its first check, " +
	"such as an unknown plugin or no inputs; see the agent's log"

// enableSetting returns the JSON text of an object's setting "enable", which is true by default.
func enableSetting(object []byte) string {
	var settings map[string]json.RawMessage
	if json.Unmarshal(object, &settings) != nil || settings["enable"] == nil {
		return "true"
	}
	return string(settings["enable"])
}

// Disabled reports whether a Pipeline or an Instance tells its agent not to run it.
func (i Item) Disabled() bool { return enableSetting(i.Body) != "true" }

// checkObject refuses a Pipeline or an Instance that the agent would ignore in silence.
func checkObject(path string, object []byte) error {
	if slices.Contains(skippedNames, path) {
		return fault.Field("path", "LoongCollector skips a configuration that is named %q; choose another name or path", path)
	}
	if enable := enableSetting(object); enable != "true" && enable != "false" {
		return fault.Field("content",
			`"enable" must be true or false, without quotes; with any other value LoongCollector stops the configuration`)
	}
	return nil
}
