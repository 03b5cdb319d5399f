<?php

declare(strict_types=1);

return ['yakgate' => ['profile' => getenv('PROFILE')]];
