package opamp

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"slices"

	"github.com/open-telemetry/opamp-go/protobufs"

	"github.com/yakgate/yakgate/enrollment/issuer/external"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
)

const unconfirmed = "it was sent, and the agent reports no status"

var packageKinds = []rollout.Kind{rollout.TopLevel, rollout.Addon}

// report tells the roll-outs how far the agent has got. The message may be nil.
func (s *session) report(ctx context.Context, r *record, m *protobufs.AgentToServer, desired rollout.Items) error {
	report := rollout.Report{Kinds: slices.Clone(packageKinds), Health: r.health(m), Claim: s.claim}
	report.Statuses = s.packageStatuses(r, desired.Of(packageKinds...))
	if statuses, known := r.configStatuses(desired.Of(rollout.OpAMP)); known {
		report.Kinds = append(report.Kinds, rollout.OpAMP)
		report.Statuses = append(report.Statuses, statuses...)
	}
	report.Uncertain = s.uncertainKinds(r, desired)
	if effective := m.GetEffectiveConfig(); effective != nil {
		report.Effective = map[string][]byte{}
		for name, file := range effective.GetConfigMap().GetConfigMap() {
			report.Effective[name] = file.GetBody()
		}
	}
	return s.config.Rollouts.Report(ctx, s.id, report)
}

// uncertainKinds says of each kind whether the agent may have an item that its statuses do not describe.
func (s *session) uncertainKinds(r *record, desired rollout.Items) map[rollout.Kind]bool {
	configHash := r.state.GetRemoteConfigStatus().GetLastRemoteConfigHash()
	if len(configHash) == 0 && !r.can(reportsConfig) {
		configHash = r.GetConfigOffered()
	}
	config := r.can(acceptsConfig) && s.isOutOfStep(desired.Of(rollout.OpAMP).Hash(), configHash, r.GetConfigOffered())

	packagesHash := r.state.GetPackageStatuses().GetServerProvidedAllPackagesHash()
	if len(packagesHash) == 0 && !r.can(reportsPackages) {
		packagesHash = r.GetPackagesOffered()
	}
	wanted := r.wantedPackages(desired.Of(packageKinds...))
	if wanted == nil && r.failedAllPackages() {
		wanted = packagesHash
	}
	packages := r.can(acceptsPackages) && s.isOutOfStep(wanted, packagesHash, r.GetPackagesOffered())
	return map[rollout.Kind]bool{rollout.OpAMP: config, rollout.TopLevel: packages, rollout.Addon: packages}
}

// isOutOfStep reports whether the agent has something other than what is wanted, or may be applying an offer
// that it has not answered. After a reconnection or a lost message, such an offer counts as lost.
func (s *session) isOutOfStep(wanted, reported, offered []byte) bool {
	unanswered := len(offered) > 0 && !bytes.Equal(offered, reported) && !s.delivery.Uncertain
	return unanswered || !bytes.Equal(wanted, reported)
}

// failedAllPackages reports whether the agent says that it has installed none of the packages that it was offered.
func (r *record) failedAllPackages() bool {
	failed := false
	for _, status := range r.state.GetPackageStatuses().GetPackages() {
		if len(status.GetServerOfferedHash()) == 0 {
			continue
		}
		if status.GetStatus() != protobufs.PackageStatusEnum_PackageStatusEnum_InstallFailed {
			return false
		}
		failed = true
	}
	return failed
}

// wantedPackages is the hash of the offer that the agent should have. It is nil if there is to be no offer.
func (r *record) wantedPackages(packages rollout.Items) []byte {
	if len(packages) == 0 && r.GetHasAddons() {
		return sha256.New().Sum(nil)
	}
	return packages.Hash()
}

func itemStatus(item rollout.Item, status rollout.Status, message string) rollout.ItemStatus {
	return rollout.ItemStatus{Kind: item.Kind, Name: item.Name, Tag: item.Tag(), Status: status, Message: message}
}

// configStatuses gives each file the single status that OpAMP reports for the whole configuration. known is false if
// the reported status is about a different set of files.
func (r *record) configStatuses(files rollout.Items) (statuses []rollout.ItemStatus, known bool) {
	reported := r.state.GetRemoteConfigStatus()
	hash := reported.GetLastRemoteConfigHash()
	message := reported.GetErrorMessage()
	status := rollout.Applying
	switch {
	case reported.GetStatus() == protobufs.RemoteConfigStatuses_RemoteConfigStatuses_APPLIED:
		status = rollout.Applied
	case reported.GetStatus() == protobufs.RemoteConfigStatuses_RemoteConfigStatuses_FAILED:
		status = rollout.Failed
	case len(hash) == 0 && !r.can(reportsConfig):
		hash = r.GetConfigOffered()
		message = unconfirmed
		status = rollout.Applied
	}
	for _, file := range files {
		statuses = append(statuses, itemStatus(file, status, message))
	}
	return statuses, len(files) == 0 || bytes.Equal(hash, files.Hash())
}

func (s *session) packageStatuses(r *record, packages rollout.Items) (statuses []rollout.ItemStatus) {
	all := r.state.GetPackageStatuses()
	hasOffer := bytes.Equal(all.GetServerProvidedAllPackagesHash(), packages.Hash())
	// The versions of opamp-go that use ULIDs go on reporting the hash of the first offer of each package.
	staleHashes := s.uid.ULID && hasOffer
	for _, item := range packages {
		switch status := all.GetPackages()[item.Name]; {
		case bytes.Equal(status.GetAgentHasHash(), item.Hash):
			// The status is ignored, because opamp-go keeps the status of a later offer that failed.
			statuses = append(statuses, itemStatus(item, rollout.Applied, ""))
		case all.GetErrorMessage() != "" && hasOffer:
			statuses = append(statuses, itemStatus(item, rollout.Failed, all.GetErrorMessage()))
		case !r.can(reportsPackages) && status == nil && bytes.Equal(r.GetPackagesOffered(), packages.Hash()):
			statuses = append(statuses, itemStatus(item, rollout.Applied, unconfirmed))
		case !bytes.Equal(status.GetServerOfferedHash(), item.Hash) && !staleHashes:
		case status.GetStatus() == protobufs.PackageStatusEnum_PackageStatusEnum_InstallFailed:
			statuses = append(statuses, itemStatus(item, rollout.Failed, status.GetErrorMessage()))
		default:
			statuses = append(statuses, itemStatus(item, rollout.Applying, ""))
		}
	}
	return statuses
}

// health returns nil for a collector that is unhealthy only because it is starting or stopping. That includes a
// collector that reports no configuration status, since it says that it is unhealthy at each change of its
// configuration.
func (r *record) health(m *protobufs.AgentToServer) *rollout.Health {
	h := m.GetHealth()
	transient := slices.Contains([]string{"StatusNone", "StatusStarting", "StatusStopping", "StatusStopped"}, h.GetStatus()) ||
		h.GetStatus() == "" && (isStart(m) || r.can(acceptsConfig) && !r.can(reportsConfig))
	switch {
	case h.GetHealthy():
		return &rollout.Health{Healthy: true}
	case h == nil || h.GetLastError() == "" && transient:
		return nil
	}
	return &rollout.Health{Message: cmp.Or(h.GetLastError(), h.GetStatus())}
}

// offer adds to out what the agent lacks, and records that first.
func (s *session) offer(ctx context.Context, desired rollout.Items, out *protobufs.ServerToAgent) error {
	settings, err := s.For(ctx, s.claim.Agent())
	if err != nil {
		return err
	}
	r, err := s.updateClaimed(ctx, func(tx *store.Txn, r *record) (err error) {
		out.RemoteConfig = s.offerConfig(r, desired.Of(rollout.OpAMP))
		out.PackagesAvailable = s.offerPackages(r, desired.Of(packageKinds...))
		out.ConnectionSettings, err = s.offerSettings(tx, r, settings)
		return err
	})
	if err != nil {
		return err
	}
	s.delivery = external.Delivery{}
	s.newCertificate = false
	if out.GetRemoteConfig() != nil && !r.can(reportsConfig) || out.GetPackagesAvailable() != nil && !r.can(reportsPackages) {
		_ = s.report(ctx, r, nil, desired) // the offer must go out, and the next message reports again
	}
	return nil
}

// isDue reports whether to offer what has the wanted hash, and records the offer in offered. Only hashes count, so an
// offer that the agent failed to apply is not repeated.
func (s *session) isDue(wanted, reported []byte, offered *[]byte) bool {
	// An offer that is no longer wanted, and that the agent has not reported after a reconnection, was lost.
	if bytes.Equal(*offered, reported) || s.delivery.Uncertain && wanted != nil && bytes.Equal(wanted, reported) {
		*offered = nil
	}
	if wanted == nil || bytes.Equal(wanted, reported) || bytes.Equal(wanted, *offered) && !s.delivery.Uncertain {
		return false
	}
	*offered = wanted
	return true
}

// offerConfig never offers an empty configuration, which would stop a collector.
func (s *session) offerConfig(r *record, files rollout.Items) *protobufs.AgentRemoteConfig {
	reported := r.state.GetRemoteConfigStatus().GetLastRemoteConfigHash()
	if !r.can(acceptsConfig) || !s.isDue(files.Hash(), reported, &r.ConfigOffered) {
		return nil
	}
	byName := map[string]*protobufs.AgentConfigObject{}
	for _, file := range files {
		byName[file.Name] = &protobufs.AgentConfigObject{Body: file.Body, ContentType: file.ContentType}
	}
	return &protobufs.AgentRemoteConfig{Config: &protobufs.AgentConfigMap{ConfigMap: byName}, ConfigHash: files.Hash()}
}

// offerPackages offers an empty set only to remove add-ons, since an agent deletes whatever it is not offered.
func (s *session) offerPackages(r *record, packages rollout.Items) *protobufs.PackagesAvailable {
	hash := r.wantedPackages(packages)
	reported := r.state.GetPackageStatuses().GetServerProvidedAllPackagesHash()
	if !r.can(acceptsPackages) || !s.isDue(hash, reported, &r.PackagesOffered) {
		return nil
	}
	r.HasAddons = len(packages.Of(rollout.TopLevel)) == 0
	offer := &protobufs.PackagesAvailable{Packages: map[string]*protobufs.PackageAvailable{}, AllPackagesHash: hash}
	for _, item := range packages {
		available := &protobufs.PackageAvailable{Version: item.Version, Hash: item.Hash, File: &protobufs.DownloadableFile{
			DownloadUrl: s.downloadURL(item), ContentHash: item.SHA256, Signature: item.Signature,
		}}
		if item.Kind == rollout.Addon {
			available.Type = protobufs.PackageType_PackageType_Addon
		}
		offer.Packages[item.Name] = available
	}
	return offer
}
