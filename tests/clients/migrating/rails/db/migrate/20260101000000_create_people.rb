# frozen_string_literal: true

class CreatePeople < ActiveRecord::Migration[6.1]
  class Plan < ActiveRecord::Base; end

  def change
    create_table :people do |table|
      table.string :name, null: false
      table.string :status, null: false, default: 'a'
      table.check_constraint "status IN ('a', 'b')", name: 'people_status'
    end
    create_table :plans do |table|
      table.string :code, null: false, index: { unique: true }
      table.datetime :created_at, null: false
    end
    up_only { %w[free pro].each { |code| Plan.create!(code:) } }
  end
end
