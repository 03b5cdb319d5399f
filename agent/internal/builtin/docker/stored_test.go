package docker

import (
	"encoding/json"
	"testing"

	"github.com/moby/moby/api/types/container"

	"github.com/yakgate/yakgate/commandspec"
)

// A label that is misread would have every container replaced at its next deploy.
func TestAContainerWithLabelsOfFormatOneIsKnownAsUnchanged(t *testing.T) {
	labels := map[string]string{"yakgate.name": "shop", "yakgate.shape": `{"format":1,"image":"shop:1","image_id":"sha256:1",
		"command":["serve"],"variables":["MODE"],"ports":[{"Address":"127.0.0.1","Host":8080,"Container":80,"Protocol":"tcp"}],
		"volumes":[{"Source":"data","Target":"/data","ReadOnly":true}],"network":"back","restart":"always","privileged":true}`}
	old, err := asManaged(container.InspectResponse{State: &container.State{}, Config: &container.Config{Labels: labels, Env: []string{"MODE=live"}}}, "shop")
	must(t, err)
	var args commandspec.DockerDeployArgs
	must(t, json.Unmarshal([]byte(`{"image": "shop:1", "command": ["serve"], "env": {"MODE": "live"}, "ports": ["127.0.0.1:8080:80"],
		"volumes": ["data:/data:ro"], "network": "back", "restart": "always", "privileged": true}`), &args))
	same, err := specOf(args)
	must(t, err)
	same.ImageID = "sha256:1"
	if lines := same.differences(old); len(lines) > 0 {
		t.Errorf("it differs in %q", lines)
	}
}
