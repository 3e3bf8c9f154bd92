package query

import (
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func (q *Query) newCodec(recipe *recipev1.Recipe) (*metric.Codec, error) {
	if !q.Profile {
		return metric.New(recipe, q.privacy)
	}
	own, _, err := metric.SplitPrivacy(q.privacy)
	if err != nil {
		return nil, err
	}
	codec, err := metric.New(recipe, own)
	if err == nil {
		_, err = q.profileOf(codec)
	}
	return codec, err
}

func (q *Query) profileOf(codec *metric.Codec) (*metric.Codec, error) {
	_, rest, err := metric.SplitPrivacy(q.privacy)
	if err != nil {
		return nil, err
	}
	return codec.Profile(recipev1.Profile_PROFILE_COMPANION, metric.ProfileName(q.Name), rest)
}

// ProfilePlan returns the plan of the profile that goes with one which Compile returned, or nil
// if the query has none. The two plans' epsilon and delta add up to those of the file.
func (q *Query) ProfilePlan(compiled []byte) ([]byte, error) {
	if !q.Profile {
		return nil, nil
	}
	codec, err := metric.Open(compiled)
	if err != nil {
		return nil, err
	}
	profile, err := q.profileOf(codec)
	if err != nil {
		return nil, q.place(err)
	}
	return profile.Plan.Bytes, nil
}
