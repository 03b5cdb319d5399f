<?xml version="1.0"?>
<ruleset name="yakgate">
  <description>PSR-12 and strict types. The PHP files that are older than this check are not listed.</description>
  <file>../examples/php/laravel</file>
  <file>../examples/php/src/OperationChange.php</file>
  <file>../test/backend/testdata/laravel</file>
  <file>../test/host/testdata/laravel</file>
  <arg name="extensions" value="php"/>
  <rule ref="PSR12"/>
  <rule ref="Generic.PHP.RequireStrictTypes"/>
  <rule ref="Generic.PHP.Syntax"/>
</ruleset>
