package main

import (
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/remedy"
)

func TestEveryRemedyNamesACommandThatExists(t *testing.T) {
	for reason, action := range remedy.Actions {
		cmd, rest, err := program().Find(strings.Fields(action.Command))
		if err == nil {
			err = cmd.ParseFlags(rest)
		}
		if err != nil || cmd.HasSubCommands() || cmd.Flags().NArg() > 0 {
			t.Errorf("%s: `yakgate %s` is not a command with its flags (%v)", reason, action.Command, err)
		}
	}
}
