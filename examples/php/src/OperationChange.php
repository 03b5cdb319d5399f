<?php

declare(strict_types=1);

namespace Yakgate;

/** What Operations::poll() has learnt. It reports each at most once. */
enum OperationChange
{
    /** The job has an outcome, from its agent or from an operator. */
    case Ended;
    /** An operator had resolved the job, and the agent has reported another outcome. */
    case Contradicted;
    /** An operator has resolved the contradicted job again, perhaps with another outcome. */
    case Reviewed;
}
