package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
)

func TestMaintenanceConverges(t *testing.T) {
	file := filepath.Join(t.TempDir(), "down")
	for _, c := range []struct {
		args            string
		changed, exists bool
	}{
		{`{"on": true}`, true, true},
		{`{"on": true}`, false, true},
		{`{"on": false}`, true, false},
		{`{"on": false}`, false, false},
	} {
		result, err := commandtest.Run(t.Context(), maintenance(file), c.args)
		if _, statErr := os.Stat(file); err != nil || result.Changed != c.changed || (statErr == nil) != c.exists {
			t.Fatalf("%+v: got %+v, %v", c, result, err)
		}
	}
	if _, err := commandtest.Run(t.Context(), maintenance(file), `{"onn": true}`); err == nil || !strings.Contains(err.Error(), `did you mean "on"`) {
		t.Errorf("a mistyped key gave %v", err)
	}
}

func TestAnAgentTakesTheCommand(t *testing.T) {
	config := agent.Config{StateDir: t.TempDir(), Gateways: []string{"127.0.0.1:1"}, Commands: []command.Command{maintenance("down")}}
	if _, err := agent.New(config); err != nil {
		t.Error(err)
	}
}
