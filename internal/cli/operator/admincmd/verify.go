package admincmd

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/receipt"
)

func verifyAudit() *cobra.Command {
	var pinText, rootFile, newerFile string
	cmd := operator.Offline("verify FILE", "Check an export or a receipt, with no gateway", func(_ context.Context, s *operator.Session, args []string) error {
		pin, trusted, err := trustedPin(s, pinText, rootFile)
		if err != nil {
			return err
		}
		file, err := os.Open(args[0])
		if err != nil {
			return fault.New(fault.InvalidArgs, "%w", err)
		}
		defer file.Close()
		var whole io.Reader = file
		if !trusted {
			var head bytes.Buffer
			pin = claimedPin(io.TeeReader(file, &head))
			whole = io.MultiReader(&head, file)
		}
		report, err := verifyFile(whole, newerFile, pin)
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		switch {
		case !report.GetOk():
			err = fault.New(fault.InvalidSignature, "%s does not pass: %s", args[0], report.GetFindings()[0].GetMessage())
		case !trusted:
			report.Ok = false
			err = fault.New(fault.OutcomeUnknown, "%s is consistent, but anyone can make such a file, and the signer has not been checked; its pin is %s\n"+
				"give the pin that `yakgate audit status` shows with --pin, or the root's certificate with --root", args[0], pin)
		}
		return cmp.Or(s.Show(report, func(t term.Table) { describeReport(t, report, pin) }), err)
	})
	cmd.Flags().Var(config.NotEmpty(&pinText), "pin", "trust the root with this pin, in `HEX` (default the profile's CA)")
	cmd.Flags().Var(config.NotEmpty(&rootFile), "root", "trust the root certificate in this PEM `FILE`")
	cmd.Flags().Var(config.NotEmpty(&newerFile), "against",
		"refuse what a retired audit key may have forged, going by this newer export or receipt `FILE`")
	return cmd
}

// verifyFile verifies an export or a receipt, against a newer one if newerFile is not empty.
func verifyFile(file io.Reader, newerFile string, pin signing.Pin) (*apiv1.VerifyReport, error) {
	if newerFile == "" {
		return receipt.Verify(file, pin)
	}
	newer, err := os.Open(newerFile)
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "%w", err)
	}
	defer newer.Close()
	return receipt.VerifyAgainst(file, newer, pin)
}

// trustedPin returns the pin from --pin, --root or the profile. found is false if the user trusts no root.
func trustedPin(s *operator.Session, pinText, rootFile string) (pin signing.Pin, found bool, err error) {
	switch {
	case pinText != "" && rootFile != "":
		return pin, false, cli.Usage("give --pin or --root, not both")
	case pinText != "":
		pin, err = signing.ParsePin(pinText)
		if err != nil {
			return pin, false, cli.Usage("--pin: %w, as `yakgate audit status` shows them", err)
		}
		return pin, true, nil
	case rootFile != "":
		text, err := textfile.Read(rootFile, textfile.SettingsFileBytes)
		if err != nil {
			return pin, false, err
		}
		pin, err = signing.PinOfPEM(text)
		if err != nil {
			return pin, false, cli.Usage("--root: %s holds no root certificate in PEM", rootFile)
		}
		return pin, true, nil
	}
	profile, err := s.Profile()
	if errors.Is(err, operator.ErrNoProfile) {
		return pin, false, nil
	}
	pin, noRoot := signing.PinOfPEM([]byte(profile.CA)) // a profile may rely on the system's roots
	return pin, noRoot == nil, err
}

// claimedPin returns the pin of the root certificate that an export or a receipt itself contains. If there is none,
// it returns the zero pin, and receipt.Verify then reports what is wrong with the file.
func claimedPin(file io.Reader) signing.Pin {
	start := io.LimitReader(file, 2*archive.AuditLineBytes)
	head, _ := io.ReadAll(transform.NewReader(start, unicode.BOMOverride(transform.Nop)))
	if match := regexp.MustCompile(`"root"\s*:\s*"([^"]+)"`).FindSubmatch(head); match != nil {
		der, _ := base64.StdEncoding.DecodeString(string(match[1]))
		if root, err := x509.ParseCertificate(der); err == nil {
			return signing.PinOf(root)
		}
	}
	return signing.Pin{}
}

func describeReport(t term.Table, report *apiv1.VerifyReport, pin signing.Pin) {
	t.Field(report.GetKind(), cmp.Or(operator.If(report.GetOk(), "verified"), "NOT verified"))
	for _, finding := range report.GetFindings() {
		t.Field(strings.ReplaceAll(operator.Word(finding.GetKind()), "_", " "), finding.GetMessage())
	}
	t.Field("root", pin.String())
	t.Field("signed", operator.Time(report.GetSignedAt()))
	t.Field("events", fmt.Sprint(report.GetEvents()))
	job := report.GetJob()
	if job == nil {
		return
	}
	t.Field("job", job.GetId())
	t.Field("ordered", fmt.Sprintf("by %s at %s", job.GetOrderedBy(), operator.Time(job.GetOrderedAt())))
	t.Field("backend keys", strings.Join(job.GetBackendKeys(), ","))
	t.Field("command", job.GetType()+" "+job.GetArgsJson())
	t.Field("server id", job.GetServerId())
	describeOutcome(t, job)
}

// describeOutcome prints a job's state, and then what each operator and the agent said about it.
func describeOutcome(t term.Table, job *apiv1.ProvenJob) {
	t.Field("state", said(job.GetState(), job.GetEndedBy(), job.GetEndedAt()))
	t.Field("contradicted", operator.If(job.GetContradicted(), "yes, the agent reported another outcome than an operator's verdict"))
	for i, verdict := range job.GetVerdicts() {
		text := said(verdict.GetState(), verdict.GetBy(), verdict.GetAt())
		if verdict.GetBy() == "" {
			text = operator.Word(verdict.GetState()) + ", by an operator whom this receipt does not name"
		}
		t.Field(cmp.Or(operator.If(i > 0, "review"), "verdict"), strings.TrimSuffix(text+": "+verdict.GetReason(), ": "))
	}
	answer := job.GetAnswer()
	if answer == nil {
		t.Field("agent's answer", operator.If(len(job.GetVerdicts()) > 0, "this receipt holds none that the agent signed"))
		return
	}
	t.Field("agent's answer", said(answer.GetState(), audit.ByAgent(answer.GetAgentId()), answer.GetReceivedAt()))
	t.Field("exit code", operator.If(answer.GetState() != apiv1.JobState_JOB_STATE_UNKNOWN, fmt.Sprint(answer.GetExitCode())))
	t.Field("summary", answer.GetSummary())
	t.Field("error", answer.GetError().GetMessage())
	t.Field("output sha256", answer.GetOutputSha256())
	t.Field("note", operator.If(answer.GetEarlierOrder(), "the command ran under an earlier order with the same key"))
	t.Field("note", operator.If(answer.GetRetiredCa(), "the agent's CA is retired, and the audit key vouches for its certificate"))
}

// said formats an outcome and who gave it. A receipt of v0.1.0 may not say who did.
func said(state apiv1.JobState, by string, at *timestamppb.Timestamp) string {
	if by == "" {
		return operator.Word(state)
	}
	return fmt.Sprintf("%s, by %s at %s", operator.Word(state), by, operator.Time(at))
}
