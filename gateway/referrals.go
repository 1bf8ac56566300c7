package gateway

// ReferralConfig holds the settings that shape referrals.
type ReferralConfig struct {
	Prefer Preference `toml:"prefer" help:"\"write\" puts writable locations first; \"read\" orders by read rank and read order alone"`
}

// Preference says which of an FSL's two ranks and orders count.
type Preference string

// The preferences.
const (
	PreferWrite Preference = "write"
	PreferRead  Preference = "read"
)

func defaultReferralConfig() ReferralConfig { return ReferralConfig{Prefer: PreferWrite} }

func (c ReferralConfig) check(p *problems) {
	p.unless(c.Prefer == PreferWrite || c.Prefer == PreferRead, "prefer", `must be "write" or "read"`)
}
