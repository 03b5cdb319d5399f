package console

import apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"

type problemsView struct {
	basePage
	Problems []*apiv1.Problem
	Next     string
}

func problemsPage(v *request) (_ view, err error) {
	page := &problemsView{basePage: v.livePage("problems", "Problems", slow)}
	page.Problems, page.Next, err = v.listProblems(v.text("page"), rowsPerPage)
	return page, err
}

// listProblems reads on until it has n problems, because a page of the API may be short or empty.
func (v *request) listProblems(token string, n int) (problems []*apiv1.Problem, next string, err error) {
	for range ConsoleSearchCalls {
		page, err := v.fleet.ListProblems(v.ctx, &apiv1.ListProblemsRequest{PageToken: token, PageSize: int32(n - len(problems))})
		if err != nil {
			return nil, "", err
		}
		problems = append(problems, page.GetProblems()...)
		token = page.GetNextPageToken()
		if token == "" || len(problems) >= n {
			break
		}
	}
	return problems, token, nil
}
