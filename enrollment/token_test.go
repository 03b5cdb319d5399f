package enrollment_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestATokenSurvivesAFileButNotATypo(t *testing.T) {
	token := enrollment.Token{Pin: signing.Pin{1, 2, 3}, Secret: [24]byte{0xab, 4, 5, 23: 6}}
	text := token.Text()
	if got := expect.Must(enrollment.ParseToken("\uFEFF " + text + "\r\n")); got != token {
		t.Error("the token changed")
	}
	if printed := fmt.Sprintf("%v %+v", token, &token); printed != token.ID()+" "+token.ID() || !strings.HasPrefix(printed, "ab") {
		t.Errorf("it prints as %s", printed)
	}
	for i := len("yakt1_"); i < len(text); i++ {
		typo := "A"
		if text[i] == 'A' {
			typo = "B"
		}
		for _, bad := range []string{text[:i], text[:i] + typo + text[i+1:]} {
			_, err := enrollment.ParseToken(bad)
			wantFault(t, err, fault.Unauthorized, "mistyped")
		}
	}
	_, err := enrollment.ParseToken("yakk1_abc")
	wantFault(t, err, fault.Unauthorized, "not an enrolment token")
}

func FuzzParseToken(f *testing.F) {
	f.Add(enrollment.Token{}.Text())
	f.Add("yakt1_")
	f.Fuzz(func(t *testing.T, text string) {
		token, err := enrollment.ParseToken(text)
		if err != nil {
			wantFault(t, err, fault.Unauthorized, "token")
		} else if !strings.Contains(strings.Join(strings.Fields(text), ""), token.Text()) {
			t.Fatalf("%q reads as %q", text, token.Text())
		}
	})
}

func wantFault(t *testing.T, err error, code fault.Code, words string) {
	t.Helper()
	if !fault.Is(err, code) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %s with %q", err, code, words)
	}
}
