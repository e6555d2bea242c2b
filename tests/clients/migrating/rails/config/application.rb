# frozen_string_literal: true

require 'rails'
require 'active_record/railtie'

module People
  class Application < Rails::Application
    config.load_defaults 6.1
    config.root = File.expand_path('..', __dir__)
    config.eager_load = false
    config.active_record.dump_schema_after_migration = false
    config.logger = Logger.new($stderr)
    config.log_level = :warn
    config.secret_key_base = 'only for tests'
  end
end
