package process

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestAScriptFromWindowsRunsOrIsRefusedWithTheCause(t *testing.T) {
	if testing.Short() {
		t.Skip("starts programs")
	}
	for text, want := range map[string]string{
		"#!/bin/sh\necho ran\n":                    "ran",
		"#!/bin/sh\nprintf 'ran\r\n'\n":            "ran",
		"\uFEFF#!/bin/sh\necho ran\n":              "ran",
		"\uFEFF#!/bin/bash\necho ran\n":            "ran",
		"#!/usr/bin/perl -w\r\nprint 'ran';\r\n":   "ran",
		"#!/usr/bin/env -S perl\r\nprint 'ran';\r": "ran",
		"#!/bin/sh\r\necho ran\r\n":                "line ends (CRLF)",
		"#!/bin/sh -e\r\necho ran\r\n":             "line ends (CRLF)",
		"#!/usr/bin/env perl\r\nprint 'ran';\r\n":  "line ends (CRLF)",
		"\uFEFF#!/bin/sh\r\necho ran\r\n":          "line ends (CRLF) and a byte order mark",
		"\uFEFF#!/usr/bin/perl\nprint 'ran';\n":    "byte order mark before",
		"\xff\xfe#\x00!\x00":                       "UTF-16",
	} {
		if strings.Contains(text, "perl") && findProgram("perl", Path) == "" {
			continue
		}
		script := filepath.Join(t.TempDir(), "hook")
		if err := os.WriteFile(script, []byte(text), 0o755); err != nil {
			t.Fatal(err)
		}
		output, code, err := Output(t.Context(), []string{script}, 1000)
		if want == "ran" {
			if err != nil || code != 0 || !slices.Contains(strings.Fields(output), want) {
				t.Errorf("%q: got %q, %d, %v", text, output, code, err)
			}
			continue
		}
		_, detachErr := Detach([]string{script}, os.Stderr)
		for _, err := range []error{err, detachErr, CheckScript("./hook", filepath.Dir(script))} {
			if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), script) {
				t.Errorf("%q: got %q, %d, %v, want an error with %q", text, output, code, err, want)
			}
		}
	}
}

func FuzzScriptFlaw(f *testing.F) {
	f.Add("\uFEFF#!/usr/bin/env -S sh\r\n")
	f.Add("#!\r\n")
	f.Fuzz(func(t *testing.T, head string) {
		plain := !strings.Contains(head, "\r") && (head == "" || head[0] < 0x80)
		if flaw := scriptFlaw(head); plain && flaw != "" {
			t.Errorf("%q %s", head, flaw)
		}
	})
}
