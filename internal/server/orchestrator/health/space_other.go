//go:build !linux && !darwin

package health

// SpaceAt knows nothing here, so a full disk shows only once a write has failed.
func SpaceAt(string) Space { return Space{} }
