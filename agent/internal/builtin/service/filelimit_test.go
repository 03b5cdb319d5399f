package service

import "testing"

func TestAUnitsHardLimitOnOpenFilesIsNeverLowered(t *testing.T) {
	for present, want := range map[string]string{"infinity": "infinity", "524288": "524288", "1024": "4096", "": ""} {
		if got, known := raisedHardLimit(present, 4096); known != (want != "") || known && got != want {
			t.Errorf("from %q: got %q, %t, want %q", present, got, known, want)
		}
	}
}
