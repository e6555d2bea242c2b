# frozen_string_literal: true

# A Rails application in one file.

require 'rails'
require 'active_record/railtie'
require 'action_controller/railtie'

class NotesApplication < Rails::Application
  config.root = Dir.pwd
  config.api_only = true
  config.eager_load = false
  config.hosts.clear
  config.logger = Logger.new($stderr, level: :warn)
  config.secret_key_base = 'only for tests'
end
Rails.application.initialize!
Rails.application.routes.draw { resources :notes, only: %i[index create] }

class ApplicationRecord < ActiveRecord::Base
  self.abstract_class = true
end

class Note < ApplicationRecord
end

class ApplicationController < ActionController::API
  around_action :in_tenant

  private

  def in_tenant
    database = ApplicationRecord.connection
    database.execute("SET tenantry.tenant = #{database.quote(request.headers.fetch('X-Tenant-Id'))}")
    yield
  ensure
    database&.execute('RESET tenantry.tenant')
  end
end

class NotesController < ApplicationController
  def index = render(json: Note.order(:id).map(&:body))
  def create = Note.create!(body: request.raw_post)
end

Rack::Handler::WEBrick.run(Rails.application, Host: '127.0.0.1', Port: ENV.fetch('PORT'), AccessLog: [])
